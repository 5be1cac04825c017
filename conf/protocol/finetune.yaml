_target_: emonet.evaluation.protocols.Finetune
folds: 5
unit: auto  # as for within_subject
train_subjects: null  # so many other subjects to train on first; null is all

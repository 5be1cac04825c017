_target_: emonet.evaluation.protocols.CrossSubjectStimulus
folds: null  # groups of subjects; null holds out one at a time
stimulus_folds: 3
train_subjects: null  # as for cross_subject

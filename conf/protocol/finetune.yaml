_target_: emonet.evaluation.protocols.Finetune
folds: 5
unit: trial  # or stimulus

_target_: emonet.evaluation.Finetune
folds: 5
unit: trial  # or stimulus

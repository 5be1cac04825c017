_target_: emonet.evaluation.ShuffledWindows
folds: 5
per_subject: false

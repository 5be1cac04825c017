_target_: emonet.evaluation.protocols.ShuffledWindows
folds: 5
per_subject: false

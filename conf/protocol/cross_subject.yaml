_target_: emonet.evaluation.CrossSubject
folds: null  # null holds out one subject at a time

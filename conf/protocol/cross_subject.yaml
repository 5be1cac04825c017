_target_: emonet.evaluation.protocols.CrossSubject
folds: null  # null holds out one subject at a time

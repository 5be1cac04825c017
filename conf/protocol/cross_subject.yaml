_target_: emonet.evaluation.protocols.CrossSubject
folds: null  # null holds out one subject at a time
train_subjects: null  # so many of each fold's training subjects, for a learning curve; null is all

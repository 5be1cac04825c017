_target_: emonet.evaluation.protocols.Fixed
column: split
test: [test]
per_subject: false
train_subjects: null  # as for cross_subject

_target_: emonet.evaluation.Fixed
column: split
test: [test]
per_subject: false

_target_: emonet.evaluation.protocols.WithinSubject
folds: 5
unit: trial  # or stimulus, to keep repeats of a stimulus together

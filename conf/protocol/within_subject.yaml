_target_: emonet.evaluation.WithinSubject
folds: 5
unit: trial  # or stimulus, to keep repeats of a stimulus together

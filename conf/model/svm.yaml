_target_: emonet.models.SVM
kernel: rbf  # or linear
C: 1.0
gamma: scale

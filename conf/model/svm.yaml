_target_: emonet.models.SVM
kernel: rbf
C: 1.0
gamma: scale

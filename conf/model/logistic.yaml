_target_: emonet.models.Logistic
C: 0.001  # as in scikit-learn; a list such as [0.0001,0.001,0.01] is searched on validation data
clip: 4.0  # standard deviations
max_iter: 100
tol: 0.001
temperature_scaling: true

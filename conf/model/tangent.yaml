# @package _global_
defaults:
  - override /features: filter_bank

model:
  _target_: emonet.models.Tangent
  C: 0.001  # as in scikit-learn
  max_iter: 100
  tol: 0.001
  temperature_scaling: true

# A third of the training data is held out: in a small study, a fifth is too little to fit a temperature.
validation:
  folds: 3

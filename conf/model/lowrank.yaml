# @package _global_
defaults:
  - override /features: covariance

model:
  _target_: emonet.models.LowRank
  rank: 6
  penalty: [0.3, 0.1, 0.03]  # from strong to weak, so that each fit starts from the last
  log: true
  solver: autograd
  max_iter: 300
  tol: 0.001

# One small split is too noisy to choose the penalty by.
validation:
  folds: 3
  use: 3

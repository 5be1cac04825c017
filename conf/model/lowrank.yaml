defaults:
  - override /features@_global_.features: covariance

_target_: emonet.models.LowRank
rank: 12
penalty: 0.01  # list candidates from strong to weak, so that each fit starts from the last
ridge: 300.0
log: true
solver: autograd
max_iter: 300
tol: 0.001
temperature_scaling: true

defaults:
  - override /features@_global_.features: covariance

_target_: emonet.models.LowRank
rank: 12
penalty: 0.01  # a list such as [0.1,0.03,0.01] is searched on validation data
ridge: 300.0
log: true
solver: autograd
max_iter: 300
tol: 0.001
temperature_scaling: true

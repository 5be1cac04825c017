defaults:
  - override /features@_global_.features: filter_bank

_target_: emonet.models.Tangent
C: 0.001  # as in scikit-learn
max_iter: 100
tol: 0.001
temperature_scaling: true

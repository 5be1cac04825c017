defaults:
  - override /features@_global_.features: covariance

_target_: emonet.models.CSP
n_filters: 6
classifier: elasticnet  # or lda, qda, linear_svm, rbf_svm
C: 1.0

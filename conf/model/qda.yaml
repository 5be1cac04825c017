defaults:
  - override /features@_global_.features: hilbert

_target_: emonet.models.QDA
shrinkage: 0.1
weighting: uniform  # or rising, events, learned
events: null  # seconds into each trial; by default, wherever features.covariate is not zero
width: 0.25  # seconds around an event

# @package _global_
# Huang (2021). From ratings, its classes are: data.target=quadrant data.threshold=5 'data.classes=[H-,L+]'
defaults:
  - override /protocol: within_subject
  - override /data: simulated_ieeg
  - override /model: gpfa

data:
  probes: true
  screen: true
preprocess:
  reference: probe
features:
  log: false
protocol:
  folds: 4
validation:
  use: 0

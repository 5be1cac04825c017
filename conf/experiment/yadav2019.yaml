# @package _global_
# Yadav et al. (2019). As in the paper, each subject is scaled over all its trials, test trials included:
# that is adapt=subject, and the results say so. adapt=none uses training trials alone.
defaults:
  - override /protocol: repeated_splits
  - override /data: simulated_emg
  - override /model: valence_tracker

data:
  ties: drop
features:
  before: 0
  mains: 50
model:
  binary: draw
adapt: subject
validation:
  use: 0

# @package _global_
# Li, Zhang and He (2016), strategy A. protocol=cross_subject is B, and protocol=finetune is C.
defaults:
  - override /protocol: within_subject

preprocess:
  sfreq: 200
  l_freq: 0.3
  h_freq: 50
  notch: null
window:
  length: 1.0
per_band: true
trainer:
  max_epochs: 600
validation:
  use: 0

# @package _global_
# Yano and Suyama (2016). The paper contrasts two classes: add 'data.classes=[negative,positive]'.
defaults:
  - override /model: lowrank
  - override /protocol: cross_session

preprocess:
  sfreq: 128
  l_freq: 4
  h_freq: 47
  notch: null
window:
  length: 5.0
  step: 3.0

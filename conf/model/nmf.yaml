# @package _global_
defaults:
  - override /features: spectrum

model:
  _target_: emonet.models.NMF
  n_atoms: 20
  divergence: itakura-saito  # or kullback-leibler, or euclidean
  restarts: 10
  max_iter: 200
  tol: 0.001
  accelerate: true
  C: 1.0

window:
  length: null

# @package _global_
# Parallel jobs on this machine. Each leases a GPU and takes its share of the cores.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: 2
    batch_size: 1

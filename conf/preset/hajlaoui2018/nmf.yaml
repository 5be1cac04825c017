# @package _global_
model:
  n_atoms: [5, 10, 15, 20]

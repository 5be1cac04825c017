# @package _global_
model:
  n_atoms: [5, 10, 15, 20]
features:
  electrodes: [Cz]
  segment: 4.0

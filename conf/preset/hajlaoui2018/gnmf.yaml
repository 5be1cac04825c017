# @package _global_
# Table 3.7
model:
  cell_atoms: [1, 1, 1]
  penalties: [1.0e-4, 1.0e-5]
features:
  electrodes: [Cz]
  segment: 4.0

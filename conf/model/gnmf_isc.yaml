# @package _global_
defaults: [gnmf, _self_]

model:
  groups: [label, isc]
  cell_atoms: [3, 3, 2]

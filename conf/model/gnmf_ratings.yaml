# @package _global_
defaults: [gnmf, _self_]

model:
  groups: [valence, arousal]
  cell_atoms: [3, 3, 2]

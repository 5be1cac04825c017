# @package _global_
model:
  C: [0.00390625, 0.0625, 1, 16, 256]
  gamma: [0.00390625, 0.0625, 1, 16, 256]
validation:
  folds: 3
  use: 3

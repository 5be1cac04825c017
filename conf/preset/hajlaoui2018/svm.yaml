# @package _global_
model:
  kernel: linear
  C: [0.03125, 0.125, 0.5, 2, 8, 32]

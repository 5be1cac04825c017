# @package _global_
model:
  lr: 1.0
  batch_size: 50
  weight_decay: 0.0
  optimizer: sgd
  loss: squared
  input_noise: 0.0
  temperature_scaling: false

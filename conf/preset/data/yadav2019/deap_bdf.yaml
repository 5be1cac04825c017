# @package _global_
data:
  picks: [zEMG]

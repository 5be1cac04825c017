# @package _global_
model:
  rank: 6
  log: false
  solver: admm

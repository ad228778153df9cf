# @package _global_
defaults:
  - paper
  - _self_
beta: 6.0
model:
  channels: [2, 4, 4]

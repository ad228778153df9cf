# @package _global_
defaults:
  - paper
  - _self_
  - override /dimension: "4"
beta: 3.0
model:
  channels: [4, 4, 4]

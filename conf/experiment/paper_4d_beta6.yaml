# @package _global_
defaults:
  - paper
  - _self_
  - override /dimension: "4"
  - override /corrector: hmd
beta: 6.0
model:
  channels: [4, 4, 4, 4, 4]
sampler:
  steps: 20
corrector:
  steps: 15
  length: 1.2  # the paper gives none
samples: 256

# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: resnet
  - override /algorithm: heatbath
  - override /sampler: kinetic
beta: 6.0
model:
  width: 4
  layers: 6
data:
  train: 8192
steps: 3000
batch_size: 16
learning_rate: 0.03
monitor:
  every: 2000

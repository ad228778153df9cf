# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: resnet
  - override /algorithm: heatbath
  - override /sampler: kinetic
beta: 6.0
model:
  width: 3
  layers: 4
data:
  train: 8192
steps: 3000
batch_size: 16
learning_rate: 0.03
monitor:
  every: 2000
sampler:
  steps: 180
  power: 5.0
  stride: 0.5
  friction: 0.3

# @package _global_
defaults:
  - override /dimension: "2"
  - override /model: resnet
  - override /algorithm: heatbath
  - override /sampler: ode
beta: 6.0
model:
  width: 4
  layers: 6
data:
  train: 32768
steps: 4000
batch_size: 32
learning_rate: 0.03
monitor:
  every: 2000
sampler:
  steps: 6

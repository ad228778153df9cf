# @package _global_
defaults:
  - override /dimension: "2"
  - override /model: resnet
  - override /algorithm: heatbath
  - override /sampler: ode
beta: 12.0
model:
  width: 3
  layers: 8
data:
  train: 32768
steps: 5000
batch_size: 32
learning_rate: 0.03
monitor:
  every: 2000
sampler:
  steps: 2
  power: 1.1

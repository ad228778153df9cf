# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: loopnet
  - override /algorithm: heatbath
  - override /sampler: ode
beta: 3.0
model:
  width: 3
  layers: 3
data:
  train: 16384
steps: 5000
batch_size: 16
learning_rate: 0.03
monitor:
  every: 2000
sampler:
  steps: 4

# @package _global_
defaults:
  - override /model: momentnet
  - override /algorithm: heatbath
  - override /sampler: exact
beta: 12.0
model:
  width: 3
  layers: 6
data:
  train: 32768
steps: 12000
learning_rate: 0.03
val_every: 4000
monitor:
  every: 0
sampler:
  steps: 420
  power: 0.65
  curved: true

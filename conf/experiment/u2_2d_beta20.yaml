# @package _global_
# Trained on frozen chains: from a cold start, the heat bath never leaves Q = 0.
defaults:
  - override /group: u2
  - override /model: gated
  - override /algorithm: heatbath
  - override /sampler: exact
beta: 20.0
lattice: 8x8
algorithm:
  start: cold
model:
  width: 6
  layers: 20
data:
  train: 32768
steps: 9000
learning_rate: 0.015
loss:
  times: importance
val_every: 1000
monitor:
  every: 0
sampler:
  steps: 1600
  power: 1.1

# @package _global_
# Trained on frozen chains: from a cold start, the heat bath never leaves Q = 0.
defaults:
  - override /group: u1
  - override /model: gated
  - override /algorithm: heatbath
  - override /sampler: exact
beta: 12.0
algorithm:
  start: cold
model:
  width: 8
  layers: 24
data:
  train: 32768
steps: 26000
learning_rate: 0.015
loss:
  times: importance
val_every: 1000
monitor:
  every: 0
sampler:
  steps: 1600
  power: 1.1
stages:
  # On a larger lattice, where the frozen total charge hardly constrains what the network sees.
  - lattice: 32x32
    data: {train: 8192, val: 32}
    batch_size: 16
    steps: 3000
    learning_rate: 0.004
    loss: {times: uniform}

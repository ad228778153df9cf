# @package _global_
defaults:
  - override /group: u1
  - override /fermions: wilson
  - override /model: gated
  - override /sampler: exact
beta: 2.0
fermions:
  kappa: 0.276
model:
  width: 6
  layers: 12
  reach: true
data:
  train: 6144
  val: 128
chains: 32
steps: 8000
learning_rate: 0.01
val_every: 1000
monitor:
  every: 0
sampler:
  steps: 800
  power: 1.0

# @package _global_
defaults:
  - override /dimension: "2"
  - override /model: resnet
  - override /algorithm: heatbath
  - override /sampler: ode
betas: [4.0, 6.0, 8.0, 10.0, 12.0]
model:
  width: 4
  layers: 8
data:
  train: 16384
  val: 64
steps: 10000
learning_rate: 0.025
val_every: 1000
monitor:
  every: 0
sampler:
  steps: 8

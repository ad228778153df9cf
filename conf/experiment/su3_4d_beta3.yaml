# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: loopnet
  - override /algorithm: heatbath
  - override /sampler: ode
  - override /corrector: hmd
beta: 3.0
model:
  width: 3
  layers: 3
data:
  train: 16384
steps: 4000
batch_size: 16
learning_rate: 0.03
monitor:
  every: 2000
sampler:
  steps: 6
  power: 0.6  # short steps at t = 1, where the weights go as sqrt(1 - t)
corrector:  # the ODE alone would keep the errors that it makes near t = 1
  steps: 12
  length: 0.25

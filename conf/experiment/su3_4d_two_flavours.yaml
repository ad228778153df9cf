# @package _global_
defaults:
  - override /dimension: "4"
  - override /fermions: wilson
  - override /model: loopnet
beta: 4.7
fermions:
  kappa: 0.185
model:
  width: 3
  layers: 10
data:
  train: 1024
  val: 0
chains: 16
batch_size: 16
steps: 4000
learning_rate: 0.012
monitor:
  every: 0
sampler:
  steps: 200
  power: 3.0
stages:
  # Longer, on new data.
  - seed: 3
    data: {train: 3072}
    steps: 9000
    learning_rate: 0.008

# @package _global_
defaults:
  - override /dimension: "0"
  - override /model: traces
  - override /sampler: ode
beta: 6.0
steps: 6000
batch_size: 2048
learning_rate: 0.005
data:
  train: 262144
  val: 1024
loss:
  times: importance
val_every: 500
sampler:
  steps: 20
samples: 65536
sample_batch: 4096
test: 4096
chains: 256
monitor:
  every: 0

# @package _global_
# The paper's matrix model (arXiv:2605.06134, section 2.4).
defaults:
  - override /dimension: "0"
  - override /group: su2
  - override /model: mlp
  - override /sampler: ode
beta: 6.0
epochs: 600
batch_size: 256
optimizer: adam
learning_rate: 0.003
data:
  train: 4096
schedule:
  sigma0: 1.0  # with 1 / ln 10, single links are not uniform at t = 1
loss:
  noise_steps: 4
  weight: sigma
  target: paper
sampler:
  steps: 20
samples: 16384
sample_batch: 4096
test: 4096
chains: 256
monitor:
  every: 2400

# @package _global_
# What the paper's lattice experiments share (arXiv:2605.06134, section 3). It leaves batch and rate open.
defaults:
  - override /model: conv
  - override /sampler: ode
epochs: 300
optimizer: adam
learning_rate: 0.01
warmup: 0.3
data:
  train: 4096
schedule:
  sigma0: 0.4342944819032518  # 1 / ln 10
loss:
  noise_steps: 4
  weight: sigma
  target: paper
sampler:
  steps: 1
  integrator: rk4
val_every: 1280
monitor:
  every: 6400

# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: cascade
  - override /algorithm: heatbath
  - override /sampler: cascade
beta: 6.0
lattice: 8x8x8x8
model:
  blocks: 3
  coarse_blocks: 6
  smooth_blocks: 3
  final_layers: 7
data:
  train: 512
  val: 16
chains: 16
steps: 4000
batch_size: 2  # each has 16 times the links of 4^4, and many steps serve better than large ones
learning_rate: 0.012
val_every: 500
monitor:
  every: 0
stages:
  # The coarse score again, on a lattice that is large enough to have a topological charge.
  - lattice: 12x12x12x12
    data: {train: 192, val: 2}
    chains: 8
    batch_size: 1
    steps: 750
    learning_rate: 0.004
    loss: {name: cascade, only: [rough, smooth], repeats: 8}
tune: 0.035
sampler:
  power: 2.0
  lead: 0.255
  start: 1.25
  handover: 1.1
  final_steps: 1
  relax_steps: 13
  relax_stride: 0.78
  relax_friction: 0.45
  relax_taper: 0.065
  coarse_steps: 56
  smooth_steps: 44
  coarse_stride: 0.45
  coarse_lead: 0.4
samples: 64
sample_batch: 8
test: 512

# @package _global_
# The fine half of a sample of 24^4. It needs no large lattice, and so no frozen charge.
defaults:
  - override /dimension: "4"
  - override /model: cascade
  - override /algorithm: heatbath
  - override /schedule: paper
  - override /sampler: cascade
  - override /corrector: none
beta: 6.42
lattice: 8x8x8x8
init: su3_4d_beta6_cascade
model:
  blocks: 3
  coarse_blocks: 6
  smooth_blocks: 3
  final_layers: 7
algorithm:
  thermalisation: 100
  spacing: 8
data:
  train: 384
  val: 0
chains: 16
steps: 500
batch_size: 2
learning_rate: 0.004
monitor:
  every: 0
stages:
  # The score of blocked fields again, on a lattice that its layers do not wrap around.
  - lattice: 12x12x12x12
    data: {train: 128, val: 0}
    chains: 8
    batch_size: 1
    steps: 200
    learning_rate: 0.003
    loss: {name: cascade, only: [smooth], repeats: 6}
tune: 0.15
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

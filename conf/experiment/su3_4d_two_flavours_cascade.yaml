# @package _global_
defaults:
  - override /dimension: "4"
  - override /fermions: wilson
  - override /model: cascade
  - override /schedule: paper
  - override /sampler: cascade
  - override /corrector: none
beta: 5.6
lattice: 8x8x8x8
fermions:
  kappa: 0.15
init: su3_4d_beta6_cascade
model:
  blocks: 3
  coarse_blocks: 6
  smooth_blocks: 3
  final_layers: 7
algorithm:
  steps: 44
  hasenbusch: 0.7
  thermalisation: 50
  spacing: 3
data:
  train: 256
  val: 0  # further chains would take as long to thermalise
chains: 8
steps: 600
batch_size: 2
learning_rate: 0.008
monitor:
  every: 0
tune: 0.25
sampler:
  lead: 0.23
  final_steps: 1
  relax_steps: 14
  relax_stride: 0.75
  relax_friction: 0.45
  relax_taper: 0.065
  coarse_steps: 36
  smooth_steps: 30
  coarse_stride: 0.45
  coarse_lead: 0.3
samples: 64
sample_batch: 8
test: 64

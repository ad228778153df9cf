# @package _global_
# The coarse half of a sample of 24^4 at beta 6.42.
defaults:
  - override /dimension: "4"
  - override /model: cascade
  - override /algorithm: heatbath
  - override /schedule: paper
  - override /sampler: cascade
  - override /corrector: none
beta: 5.975  # not 5.96, since a learned refinement raises the flowed energy at t0 by 5%
lattice: 12x12x12x12
init: su3_4d_beta6_cascade
model:
  blocks: 3
  coarse_blocks: 6
  smooth_blocks: 3
  final_layers: 7
loss:  # the short distances hardly differ from those at beta 6, and the gains mend them
  name: cascade
  only: [rough, smooth]
  repeats: 6
algorithm:
  thermalisation: 100
  spacing: 12
data:
  train: 384
  val: 0
chains: 8
steps: 200
batch_size: 1
learning_rate: 0.003
monitor:
  every: 0
tune: 0  # the gains are those of tune=0.7, but for its smooth_gain of 0.986, which left t0 4% too low
sampler:
  power: 2.0
  lead: 0.255
  start: 1.25
  handover: 1.1
  final_steps: 1
  relax_steps: 13
  relax_stride: 0.78
  relax_friction: 0.45
  relax_taper: 0.1259
  coarse_steps: 56
  smooth_steps: 44
  coarse_stride: 0.45
  coarse_lead: 0.4
  gain: 0.9972
  final_gain: 0.9912
  relax_gain: 1.003
  tuned_on: [1x1, 2x1, 3x1, 2x2, 3x2, 3x3, 4x4, t0]
samples: 64
sample_batch: 4
test: 256

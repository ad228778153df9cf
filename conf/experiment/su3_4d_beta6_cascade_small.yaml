# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: cascade
  - override /algorithm: heatbath
  - override /sampler: cascade
beta: 6.0
steps: 4500
batch_size: 8
val_every: 500
monitor:
  every: 0
sampler:
  steps: 8
  start: 1.4
  relax_steps: 16
  relax_stride: 0.7
  relax_friction: 0.45
  relax_taper: 0.055
  smooth_steps: 16
  coarse_stride: 0.55

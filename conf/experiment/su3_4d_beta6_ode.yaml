# @package _global_
defaults:
  - override /dimension: "4"
  - override /model: deep
  - override /algorithm: heatbath
  - override /sampler: ode
beta: 6.0
data:
  train: 8192
  val: 128
  lattices: [6x6x6x6]
  lattices_train: 512
  lattices_every: 6
chains: 32
steps: 5400
batch_size: 32  # 16 for each window, which fills the lanes
learning_rate: 0.012
clip: 0.1  # about twice the usual norm; a deep network diverges on a spike
loss:
  times: importance
val_every: 200
monitor:
  every: 0
sampler:
  steps: 9
  knots: [0.25, 0.5, 0.7, 0.83, 0.9, 0.94, 0.965, 0.985]
  extrapolation: 1.05

defaults:
  - common
  - evaluation
  - _self_
  - model: conv
  - schedule: paper
  - sampler: kinetic
  - corrector: none
  - algorithm: hmc
  - trainer: cpu
  - logger: wandb
  - group: su3
  - dimension: "2"
  - data: montecarlo
  - experiment: null
  - sweep: null

beta: 6.0

steps: 1500
epochs: null  # the length in passes over the data, instead of steps
batch_size: 32  # for each process
optimizer: soap  # or adam
learning_rate: 0.02  # the peak of one cycle
warmup: 0.1  # the share of the steps before the peak
clip: 1.0  # the largest gradient norm; 0 turns clipping off

loss:
  noise_steps: 4
  weight: likelihood
  target: blend

log_every: 50
save_every: 250
monitor:  # a cheap look at the observables during training
  every: 500  # 0 turns it off
  samples: 64
  sampler: {name: ode, steps: 4}

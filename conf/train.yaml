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
  - callbacks: none
  - logger: wandb
  - group: su3
  - dimension: "2"
  - action: wilson
  - fermions: none
  - data: montecarlo
  - experiment: null
  - sweep: null

beta: 6.0  # the coupling
betas: []  # couplings for one model to learn; it is judged at beta, by default the middle one
init: null  # a shipped model, a checkpoint or a run to start from; it gives the defaults of theory and parts

steps: 1500  # the number of training steps; null leaves the end to trainer.max_time
epochs: null  # the length in passes over the data, instead of steps
batch_size: 32  # configurations in a training step, for each process
optimizer: soap  # soap, adam, or settings with a _target_
learning_rate: 0.02  # the highest learning rate
scheduler: one_cycle  # one_cycle, constant, or settings with a _target_
warmup: 0.1  # the share of the steps in which the learning rate rises
clip: 1.0  # the largest gradient norm; 0 turns clipping off

tune: 0.1  # samples for tuning a cascade's sampler, as a share of the configurations in all training steps; 0 turns the tuning off
stages: []  # further trainings that go on from the weights, each with the settings that it changes

loss:  # score matching; loss._target_=mine.my_loss replaces it with your function
  noise_steps: 4  # moves in the random walk that noises the links, which the paper calls M
  weight: likelihood  # likelihood, sigma or variance
  target: blend  # blend, noise or paper
  times: uniform  # uniform or importance

log_every: 50  # steps between rows of the log
val_every: 100  # steps between validations
save_every: 250  # steps between checkpoints
monitor:
  every: 500  # steps between two draws of a few samples, whose bias is logged; 0 turns them off
  samples: 64  # samples in each of those draws
  sampler: {name: ode, steps: 4}  # the sampler of those draws

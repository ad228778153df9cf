# wandb sweep examples/wandb_sweep.yaml, and then wandb agent with the name that it prints.
program: train.py
method: bayes
metric:
  name: val/loss
  goal: minimize
parameters:
  beta:
    value: 4
  model:
    values: [resnet, loopnet]
  model.width:
    values: [2, 3, 4]
  learning_rate:
    distribution: log_uniform_values
    min: 0.001
    max: 0.03
  diagnostics:
    value: false

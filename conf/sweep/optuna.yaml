# @package _global_
# Searches for the smallest bias within a budget of staple sums. Needs the extra `optuna`.
defaults:
  - override /model: resnet
  - override /sampler: ode
  - override /hydra/sweeper: optuna

objective:
  budget: 1000
diagnostics: false

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: ${seed}
    params:
      learning_rate: tag(log, interval(0.001, 0.03))
      ++model.width: range(2, 6)
      ++sampler.steps: range(1, 8)

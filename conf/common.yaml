# What every command shares.
defaults:
  - _self_
  - override /hydra/job_logging: none

seed: 0
backend: auto  # auto, numba or torch
dtype: complex64  # complex128 needs the torch backend
device: cpu
plugins: []  # modules or .py files that register your own parts
overwrite: false

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${hydra.job.num}
  output_subdir: null  # a run writes its own resolved config.yaml
  job:
    chdir: false

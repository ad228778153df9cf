# What every command shares.
defaults:
  - _self_
  - override /hydra/job_logging: none

seed: 0  # decides data, initial weights, batches, noise and samples
backend: auto  # numba, torch, emulated (the kernels of a GPU, on the CPU), or auto: numba for up to eight colours in single precision
dtype: complex64  # complex128 needs the torch backend
device: cpu  # cpu or cuda
plugins: []  # modules or .py files with your own parts
overwrite: false  # replace an existing out, or a run with other settings or inputs

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${hydra.job.num}
  output_subdir: null  # a run writes its own resolved config.yaml
  job:
    chdir: false

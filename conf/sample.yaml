defaults:
  - common
  - evaluation
  - _self_
  - sampler: null
  - corrector: null
  - algorithm: hmc

checkpoint: ???  # a file, a run directory or the name of a shipped model
lattice: null  # null is the lattice of the training
out: null  # null is samples.h5 in the run directory
sampler: {}  # settings without a name adjust the stored sampler
corrector: {}

defaults:
  - common
  - evaluation
  - _self_
  - sampler: null
  - corrector: null
  - algorithm: hmc
  - experiment: null

checkpoint: ???  # a file, a run directory or the name of a shipped model
lattice: null  # the extents to sample; null is those of the training
beta: null  # the coupling, for a model that was trained on many; null is that of its training
out: null  # the HDF5 file of the samples; null is samples.h5 in the run directory
sampler: {}  # an option replaces the stored sampler, and settings without a name adjust it
corrector: {}  # likewise; sampler=exact drops a stored corrector, which would spoil the weights
model: {}  # changes to the stored network, such as its _target_

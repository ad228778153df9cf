defaults:
  - common
  - _self_
  - algorithm: null
  - action: wilson
  - fermions: none
  - experiment: null

coarse: ???  # files, folders or globs in any format, also as plain arguments
out: ???  # the ensemble of twice the extents; several NERSC or ILDG files are numbered
beta: null  # the coupling of the fine lattice; null is that of the checkpoint, or the one that halves the spacing if that is known
finish: auto  # the number of exact updates, or auto: until nothing drifts
finish_with: null  # hmc or heatbath; null is the heat bath if the theory has one
finish_limit: 1024  # the most updates that finish=auto runs
algorithm: {}  # settings of the finish, or an algorithm in place of finish_with
checkpoint: null  # a cascade, whose refinement replaces the interpolation
sampler: {}  # changes to the settings of its sampler
smoothing: null  # Wilson flow time for the coarse links; null is 0, or with a checkpoint what makes them as smooth as blocked ones
samples: null  # refine only the first so many
sample_batch: null  # configurations that are refined at once; it bounds the memory, and decides the random numbers; null suits the lattice
report: null  # an HTML file for the plot of finish=auto beside a cold and a hot start, which it then runs too
format: null  # hdf5, nersc or ildg, if the suffix of out does not tell
precision: null  # 32 or 64 bits in out; null is that of dtype
lattice: null  # the coarse extents, for files that do not state them
group: null  # the group, for plain arrays of U(N)
dimension: null
layout: null  # the order of a plain array's axes
boundary: periodic  # antiperiodic removes the signs of the last time slice
chains: null  # how many Markov chains take turns in the files, if they do not say

# How train and sample judge a model.
samples: 1024
sample_batch: 64
finish: 0  # Metropolis-corrected HMC trajectories after sampling
chain: false  # turn weighted samples into an independence-Metropolis chain
test: 1024  # held-out Monte Carlo configurations; 0 leaves only the exact values
diagnostics: true  # loops against diffusion time, and Monte Carlo from a hot start
observables: []  # besides the standard ones
flow: 0.0  # Wilson flow time for the measurements in the report, in 4D
chains: 64  # Monte Carlo chains
cache: ${oc.env:GAUGEDIFF_CACHE,null}  # where ensembles are kept; null is the user's cache folder
objective:  # what a sweep minimises: the worst bias, plus a penalty above this many staple sums
  budget: null

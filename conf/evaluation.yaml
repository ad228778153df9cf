# How train and sample judge a model.
samples: 1024  # how many samples to draw
sample_batch: 64  # samples that are drawn at once; it bounds the memory, and decides which noise each sample gets
finish: 0  # exact Monte Carlo updates after sampling, or auto: until nothing drifts; raw and finished samples are judged apart
finish_with: null  # hmc, or the far cheaper heatbath; null is the heat bath for finish=auto if the theory has one, and else HMC
finish_limit: 1024  # the most updates that finish=auto runs
chain: false  # turn weighted samples into an independence-Metropolis chain, before any finish
test: 1024  # Monte Carlo configurations of the reference, from chains of their own; with 0, only exact values judge the samples
reference: null  # your own files as the reference, in place of Monte Carlo; data.path stands for a training's files
diagnostics: true  # also report the loops against diffusion time, HMC from a hot start, and the table of measurements
lag: false  # also plot where in diffusion time the reverse process leaves the forward one
observables: []  # further observables to judge, such as 4x4,polyakov_real, or your function as mine.my_observable
flow: 0.0  # Wilson flow time for the measurements in the report, in 4D
chains: 64  # Monte Carlo chains that run side by side
cache: ${oc.env:GAUGEDIFF_CACHE,null}  # where ensembles are kept; null is the user's cache folder
objective:
  budget: null  # a sweep minimises the worst bias, plus a penalty above this many staple sums

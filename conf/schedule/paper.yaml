name: paper
sigma0: null  # null suits the theory
eps: 1.0e-8

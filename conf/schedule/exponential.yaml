name: exponential
sigma0: null  # null suits the theory
growth: 10.0

# The parts of custom.py on a small lattice.
lattice: 8x8
beta: 3.0
steps: 300

model:
  name: plaquettes
  width: 16
sampler:
  name: ode
  steps: 6
corrector:
  name: fixed_langevin
  steps: 2

name: hmc
steps: 15

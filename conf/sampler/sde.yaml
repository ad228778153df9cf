name: sde
steps: 200
noise: 1.0

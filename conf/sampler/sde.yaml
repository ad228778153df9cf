name: sde
steps: 200
noise: 1.0
power: 1.0

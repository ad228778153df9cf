name: kinetic
steps: 100
power: 2.0
stride: 0.22
friction: 0.6

name: kinetic
steps: 90
power: 3.0
stride: 0.7
friction: 0.4

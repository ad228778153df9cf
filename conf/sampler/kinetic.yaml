name: kinetic
steps: 80
power: 2.5
stride: 0.4
friction: 0.5

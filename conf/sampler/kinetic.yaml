name: kinetic
steps: 60
substeps: 3
stride: 0.4
friction: 0.3

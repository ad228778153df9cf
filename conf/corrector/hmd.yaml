name: hmd
steps: 15
length: 1.0

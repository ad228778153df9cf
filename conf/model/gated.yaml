name: gated
width: 4
layers: 12

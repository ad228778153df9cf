name: traces
width: 32
layers: 2

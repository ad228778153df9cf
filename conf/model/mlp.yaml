name: mlp
width: 64
layers: 3

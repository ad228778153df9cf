name: momentnet
width: 3
layers: 3

name: unet
width: 4
depth: 1
layers: 2

name: resnet
width: 4
layers: 8

name: loopnet
width: 3
layers: 4

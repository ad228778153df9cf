devices: 1
nodes: 1

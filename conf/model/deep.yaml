name: deep
blocks: [3, 14]  # the depth of each window
windows: [0.7]  # the times at which the next window begins
width: 2
shallow: 4  # blocks before the early readout of the last window; 0 has none

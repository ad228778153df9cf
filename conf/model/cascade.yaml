name: cascade
levels: 1  # halvings of the lattice
blocks: 2  # of the score given a coarser field
coarse_blocks: 4  # of the coarsest field's score at high noise
smooth_blocks: 2  # and at low noise
final_layers: 5  # of the score that takes out the last noise
width: 2

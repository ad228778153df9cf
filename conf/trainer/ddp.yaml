# One process for each device; add device=cuda for GPUs.
devices: 2
nodes: 1

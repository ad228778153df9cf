# Ensembles made here with `algorithm`, and cached.
train: 4096  # configurations to train on
val: null  # configurations for val/loss, the same for every seed; null is 256, or data.train if that is less
lattices: []  # further extents to train on, such as 6x6x6x6
lattices_train: 1024  # configurations on each of them
lattices_every: 8  # each of them gives one batch in this many

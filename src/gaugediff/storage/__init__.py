"""HDF5 ensembles, and the formats of other lattice programs."""

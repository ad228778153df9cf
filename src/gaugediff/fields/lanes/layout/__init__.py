"""Where the links of a lattice lie in memory, and in which order tasks visit them."""

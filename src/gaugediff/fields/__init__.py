"""Group and algebra, lattice geometry, and the two backends."""

"""Diffusion-model sampling of SU(N) lattice gauge fields."""

"""Turns formulas on matrices into code for a CPU or a GPU, and runs it. It knows no lattice."""

"""Turns formulas on matrices into vector code, and runs it on threads. It knows no lattice."""

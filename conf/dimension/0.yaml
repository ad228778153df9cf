# @package _global_
# The matrix model: one link.
dimension: 0
lattice: null

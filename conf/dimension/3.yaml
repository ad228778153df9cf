# @package _global_
dimension: 3
lattice: 8x8x8

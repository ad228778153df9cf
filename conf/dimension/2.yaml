# @package _global_
dimension: 2
lattice: 16x16

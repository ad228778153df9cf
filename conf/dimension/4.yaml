# @package _global_
dimension: 4
lattice: 4x4x4x4

# @package _global_
# Your own configurations. They decide the group and the lattice; beta must be given.
data:
  train: null  # all of them
  val: null  # the last ones are held out; null is a tenth, and at most 256
  path: ???  # a file, a folder or a glob
  boundary: periodic  # of the links in the files: periodic or antiperiodic
group: null
dimension: null
lattice: null
beta: null

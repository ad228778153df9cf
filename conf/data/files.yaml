# @package _global_
# Your own configurations. They give group and lattice, and any theory that they record; else give beta or action=unknown.
data:
  train: null  # configurations to train on; null is all that are not held out
  val: null  # how many of the last ones are held out; null is a tenth but at most 256, or for action=unknown a fifth but at most the setting test
  path: ???  # a file, a folder or a glob
  boundary: periodic  # the time boundary of the links in the files: periodic or antiperiodic
  window: null  # extents to cut out and train on, which become the model's; null cuts only what is too large for the memory
  margin: 2  # plaquettes between a window's cuts and the links of the loss

# @package _global_
device: cuda
trainer:
  devices: 1
  nodes: 1

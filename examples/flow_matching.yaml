# The parts of flow_matching.py, which is given as a plugin.
model:
  _target_: flow_matching.Flow
loss:
  _target_: flow_matching.geodesic_loss
sampler:
  _target_: flow_matching.midpoint_sampler
algorithm: heatbath
batch_size: 16
steps: 1500

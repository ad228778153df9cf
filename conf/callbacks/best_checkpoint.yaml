# Keeps the weights of the lowest val/loss as checkpoints/best.ckpt.
best_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: val/loss
  filename: best
  enable_version_counter: false

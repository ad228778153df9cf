# Logs the rate of each group of weights.
lr_monitor:
  _target_: lightning.pytorch.callbacks.LearningRateMonitor

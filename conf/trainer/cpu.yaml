# Any other argument of the Trainer may be added, as in trainer.max_time=00:01:00:00.
devices: 1
nodes: 1

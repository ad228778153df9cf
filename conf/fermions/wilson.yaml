# Two degenerate flavours, antiperiodic in time.
name: wilson
kappa: ???  # the hopping parameter
mu: 0.0  # the twisted mass

"""HMC and heat bath."""

# Defaults that change with model=cascade.
sampler: cascade
batch_size: 16

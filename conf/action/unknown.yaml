# Learn from data.path alone, without beta. Held-out files are the reference.
name: unknown

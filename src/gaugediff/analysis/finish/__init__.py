"""Exact updates that go on until nothing drifts: what they watch, how that is judged, and `evolve`."""

"""The GPU's own versions of those kernels whose order of work on a CPU cannot suit it."""

from gaugediff.fields.lanes.kernels.warps import gathering, solving

__all__ = ["gathering", "solving"]

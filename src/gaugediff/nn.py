"""Gauge-equivariant layers, as ordinary modules.

Each takes times `t` (B,) first. Links and channels are complex tensors (B, *L, D, N, N), with several
channels (B, channels, *L, D, N, N), or the `Field`s that a `Network` is given.
"""

from gaugediff.networks.interface import Network
from gaugediff.networks.layers import GaugeLinkConv, Readout, ResidualLayer, TimeWeights, join
from gaugediff.networks.method import Method
from gaugediff.networks.rectangles import Rectangles
from gaugediff.networks.unet import Downsample, Upsample

__all__ = [
    "Downsample",
    "GaugeLinkConv",
    "Method",
    "Network",
    "Readout",
    "Rectangles",
    "ResidualLayer",
    "TimeWeights",
    "Upsample",
    "join",
]

"""The paper's network: a chain of GaugeLinkConv layers."""

from collections.abc import Sequence

from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.interface import Network
from gaugediff.networks.layers import ConvStack, Readout, time_embedding
from gaugediff.problems import InputError
from gaugediff.registry import register


@register("network", "conv")
class GaugeLinkChain(Network):
    """`channels` are the hidden ones: [2, 4, 4] is the paper's 1-2-4-4-1."""

    def __init__(self, lattice: Lattice, channels: Sequence[int] = (4, 4, 4, 4, 4)) -> None:
        super().__init__()
        if isinstance(channels, str) or not isinstance(channels, Sequence):
            raise InputError(f"model.channels must be a list such as [2,4,4], got {channels!r}")
        self.layers, self.readout = ConvStack([1, *channels, 1], lattice), Readout()

    def forward(self, t: Tensor, links: Field) -> Field:
        embedding = time_embedding(t)
        return self.readout(embedding, self.layers(embedding, links), links)

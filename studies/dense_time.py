"""The paper's network with the time dependence of its authors' code: sinusoids and a small dense network."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks import operations
from gaugediff.networks.interface import Network

_WIDTH = 32


class DenseTime(Network):
    frequencies: Tensor

    def __init__(self, lattice: Lattice, channels: Sequence[int] = (2, 4, 4)) -> None:
        super().__init__()
        self.outputs, self.scale = [*channels, 1], 1 / (2 * lattice.dimension - 2)
        count = 4 * sum(a * b for a, b in pairwise([1, *self.outputs]))
        self.dense = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, count + 1))
        self.register_buffer(
            "frequencies", torch.logspace(0, math.log10(_WIDTH), _WIDTH // 2), persistent=False
        )

    def forward(self, t: Tensor, links: Field) -> Field:
        angles = torch.outer(t, self.frequencies)
        weights = self.dense(torch.cat([angles.sin(), angles.cos()], 1)) * (0.3 * self.scale)
        output = operations.layers(links, weights[:, 1:], self.outputs)
        return operations.direction(links, output, weights[:, 0].exp())

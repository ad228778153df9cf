"""Straight lines around the lattice: the part of a score that breaks the centre symmetry."""

from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice, neighbours
from gaugediff.networks.layers import FieldNetwork, TimeWeights, root_embedding

LINES = "winding_lines"
"""Their name in the network that they are added to."""
_SIZE = 0.05


@cache
def _ahead(lattice: Lattice, steps: int) -> np.ndarray:
    """For each link, the one that lies `steps` further along its own direction."""
    d = lattice.dimension
    one = (neighbours(lattice)[0].T.astype(np.int64) * d + np.arange(d)).ravel()
    return one if steps == 1 else one[_ahead(lattice, steps - 1)]


@cache
def _by_direction(lattice: Lattice, chosen: tuple[int, ...]) -> np.ndarray:
    """From several fields, joined along the links, each direction takes its `chosen` one."""
    return np.arange(lattice.links) + lattice.links * np.tile(chosen, lattice.sites)


def long_staples(links: Field) -> Field:
    """For each link, the rest of the line that it starts around the lattice."""
    lattice = links.lattice
    lines = {1: links.take(_ahead(lattice, 1))}

    def line(length: int) -> Field:
        if length not in lines:
            half = length // 2
            lines[length] = line(half) @ line(length - half).take(_ahead(lattice, half))
        return lines[length]

    lengths = sorted(set(lattice.extents))
    first, *rest = (line(extent - 1) for extent in lengths)
    chosen = tuple(map(lengths.index, lattice.extents))
    return first.join(rest, "links").take(_by_direction(lattice, chosen)) if rest else first


class WindingLines(FieldNetwork):
    """To first order, the gradient of a weighted sum of Re Tr over lines of smeared links.

    Staples respect the centre, and a fermion determinant does not. Time has weights of its own, for its
    boundary. Lines of another length have other weights, so on other extents the term is left out.
    """

    extents: Tensor

    def __init__(self, lattice: Lattice) -> None:
        super().__init__()
        self.smearing = TimeWeights(torch.full((), 0.1), 0.1)
        self.weights = TimeWeights(torch.zeros(3, 2), _SIZE)
        self.register_buffer("extents", torch.tensor(lattice.extents))

    def forward(self, t: Tensor, links: Field) -> Field:
        lattice, embedding, staples = links.lattice, root_embedding(t), links.staples()
        lines = long_staples(links + staples.adjoint() * self.smearing(embedding))
        alike = self.extents == self.extents.new_tensor(lattice.extents)
        weights = self.weights(embedding) * torch.stack([alike[:-1].all(), alike[-1]])
        index = _by_direction(lattice, (0,) * (lattice.dimension - 1) + (1,))
        own, around, beside = (
            (lines * space).join([lines * time], "links").take(index)
            for space, time in weights.permute(1, 2, 0)
        )
        change = (links + beside.adjoint() * 0.2).staples() - staples
        return (links @ (own + change) + staples.product(around, adjoint_left=True) * 0.2).algebra()


def learn_lines_on(network: nn.Module, lattice: Lattice) -> None:
    """Before training: lines that were learned on other extents start anew."""
    lines = getattr(network, LINES, None)
    if isinstance(lines, WindingLines) and tuple(lines.extents.tolist()) != lattice.extents:
        lines.load_state_dict(WindingLines(lattice).state_dict())

"""Straight lines around the lattice: the part of a score that breaks the centre symmetry."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gaugediff.fields.devices import constant, table
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice, neighbours
from gaugediff.fields.transforms import is_compiling, is_transforming
from gaugediff.networks.interface import Network, Wrapper
from gaugediff.networks.layers import TimeWeights, root_embedding
from gaugediff.physics.theory import Theory

_LINES = "winding_lines."
_SIZE = 0.05


@table
def _ahead(lattice: Lattice, steps: int) -> np.ndarray:
    """For each link, the one that lies `steps` further along its own direction."""
    d = lattice.dimension
    one = (neighbours(lattice)[0].T.astype(np.int64) * d + np.arange(d)).ravel()
    return one if steps == 1 else one[_ahead(lattice, steps - 1)]


@table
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


class WindingLines(Network):
    """To first order, the gradient of a weighted sum of Re Tr over lines of smeared links.

    Staples respect the centre, and a fermion determinant does not. Time has weights of its own, for its
    boundary. Lines of another length have other weights, so on other extents the term is left out.
    """

    extents: Tensor

    def __init__(self, lattice: Lattice, longest: float = math.inf) -> None:
        """Lines that are longer than `longest` are left out."""
        super().__init__()
        self.longest = longest
        self.smearing = TimeWeights(torch.full((), 0.1), 0.1)
        self.weights = TimeWeights(torch.zeros(3, 2), _SIZE)
        # Not integers: an average over the steps of a training would cut 5.9999995 down to 5.
        self.register_buffer("extents", torch.tensor([float(n * (n <= longest)) for n in lattice.extents]))

    def move_to(self, lattice: Lattice) -> None:
        """Lines that were learned on other extents start anew."""
        if tuple(self.extents.round().tolist()) != lattice.extents:
            self.load_state_dict(WindingLines(lattice, self.longest).state_dict())

    def switch_off(self) -> None:
        """For lines that a training never sees, whose weights an optimiser may still move."""
        self.extents.zero_()

    def _are_idle(self, lattice: Lattice) -> bool:
        """Whether they surely add nothing. A GPU is not asked, as the answer would make the host wait."""
        if not self.extents.is_cpu or is_transforming() or is_compiling():
            return False
        *space, time = (
            round(own) == n for own, n in zip(self.extents.tolist(), lattice.extents, strict=True)
        )
        return not (all(space) or time)

    def left_out_of(self, score: Field, t: Tensor) -> Field:
        """The score as it is. In a training it depends on the weights, since DDP waits for all of them."""
        return score * (1 + 0 * (self.smearing(t) + self.weights(t).sum((1, 2)))) if self.training else score

    def added_to(self, score: Field, t: Tensor, links: Field) -> Field:
        return self.left_out_of(score, t) if self._are_idle(links.lattice) else score + self(t, links)

    def forward(self, t: Tensor, links: Field) -> Field:
        lattice, embedding, staples = links.lattice, root_embedding(t), links.staples()
        lines = long_staples(links + staples.adjoint() * self.smearing(embedding))
        alike = self.extents.round() == constant(lattice.extents, self.extents.dtype, links.device)
        weights = self.weights(embedding) * torch.stack([alike[:-1].all(), alike[-1]])
        index = _by_direction(lattice, (0,) * (lattice.dimension - 1) + (1,))
        own, around, beside = (
            (lines * space).join([lines * time], "links").take(index)
            for space, time in weights.permute(1, 2, 0)
        )
        change = (links + beside.adjoint() * 0.2).staples() - staples
        return (links @ (own + change) + staples.product(around, adjoint_left=True) * 0.2).algebra()


class WithLines(Wrapper):
    """Any network plus `WindingLines`. The inner network's weights are stored under their own names."""

    def __init__(self, inner: nn.Module, lattice: Lattice) -> None:
        super().__init__(inner)
        self.winding_lines = WindingLines(lattice)
        self.register_state_dict_post_hook(_flatten_names)
        self.register_load_state_dict_pre_hook(_nest_names)

    def __getattr__(self, name: str) -> Any:
        """The inner network's attributes too, since a user did not ask for this wrapper."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "inner":
                raise
            return getattr(self.inner, name)

    def adapt_to(self, theory: Theory) -> None:
        super().adapt_to(theory)
        self.winding_lines.move_to(theory.lattice)

    def forward(self, t: Tensor, links: Field, **conditions: Any) -> Field:
        return self.winding_lines.added_to(super().forward(t, links, **conditions), t, links)


def _flatten_names(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in [key for key in state if key.startswith(prefix)]:
        state[prefix + key.removeprefix(prefix).removeprefix("inner.")] = state.pop(key)


def _nest_names(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    inner = [key for key in state if key.startswith(prefix) and not key.startswith(prefix + _LINES)]
    state |= {f"{prefix}inner.{key.removeprefix(prefix)}": state.pop(key) for key in inner}


def with_lines_for(network: nn.Module, theory: Theory) -> nn.Module:
    """With the lines that fermions need, and that an unknown action may."""
    needed = (theory.fermions or not theory.is_known) and not theory.is_matrix_model
    return WithLines(network, theory.lattice) if needed and not isinstance(network, WithLines) else network


def matching_lines(stored: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The `stored` weights for a network. Lines belong to the theory, so either side may lack them."""
    lines = {name: weight for name, weight in own.items() if name.startswith(_LINES)}
    return lines | {name: x for name, x in stored.items() if name in own or not str(name).startswith(_LINES)}

"""The winding move, which changes the charge of U(N) in two dimensions by one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import table
from gaugediff.fields.field import Field
from gaugediff.fields.group import matmul, normal_like
from gaugediff.fields.lattice import Lattice
from gaugediff.montecarlo.interface import Algorithm
from gaugediff.physics.observables import has_integer_charge
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError


class _Snake(NamedTuple):
    """A path through all plaquettes, row after row, and the wall of links on its right-hand side."""

    wall: Tensor
    """Link numbers in the order of a walk along it. ~l stands for link l backwards."""
    crossed: Tensor
    """The links that the path crosses."""
    places: Tensor
    """How many links of the wall come before each of them."""
    outwards: Tensor
    """Whether it starts on the wall."""
    angles: Tensor
    """By which one winding turns it."""


@table
def _snake(lattice: Lattice, device: torch.device) -> _Snake:
    width, height = lattice.extents
    path = [(x if y % 2 == 0 else width - 1 - x, y) for y in range(height) for x in range(width)]
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]  # edge k runs anticlockwise from corner k

    def edge(x: int, y: int, k: int) -> int:
        dx, dy = corners[(0, 1, 3, 0)[k]]
        link = (((x + dx) % width) * height + (y + dy) % height) * 2 + k % 2
        return link if k < 2 else ~link

    wall, crossed, places, corner = list[int](), [], [], 1
    for (x, y), following in pairwise(path):
        exit_edge = {(1, 0): 1, (0, 1): 2, (-1, 0): 3}[following[0] - x, following[1] - y]
        wall += [edge(x, y, (corner + k) % 4) for k in range((exit_edge - corner) % 4)]
        crossed.append(edge(x, y, exit_edge))
        places.append(len(wall))
        corner = (exit_edge + 3) % 4
    links = np.array(crossed)
    angles = np.where(links >= 0, 1, -1) * np.arange(1, lattice.sites) * (math.tau / lattice.sites)
    arrays = np.array(wall), np.where(links < 0, ~links, links), np.array(places), links >= 0, angles
    return _Snake(*(torch.as_tensor(array, device=device) for array in arrays))


def _projectors(links: Field, snake: _Snake, rng: torch.Generator) -> Tensor:
    """A random direction in colour, carried along the wall to the start of each crossed link."""
    u = links.matrices()[:, 0]
    steps = torch.cat([u, u.mH.flip(1)], 1)[:, snake.wall]
    carried, reach = torch.cat([links.group.identity(u).expand_as(u[:, :1]), steps], 1), 1
    while reach < carried.shape[1]:  # all partial products, by doubling
        carried = torch.cat([carried[:, :reach], matmul(carried[:, :-reach], carried[:, reach:])], 1)
        reach *= 2
    rows = matmul(normal_like(u[:, :1, :1].contiguous(), rng), carried[:, snake.places])
    rows = torch.where(snake.outwards[:, None, None], rows, matmul(rows, u[:, snake.crossed].mH))
    rows = rows / rows.norm(dim=-1, keepdim=True)
    return rows.mH * rows


def wind(links: Field, turns: Tensor, rng: torch.Generator) -> Field:
    """Turn the k-th crossed link by 2 pi `turns` k / V about one direction in colour, for `turns` (B,).

    Every plaquette's determinant then turns by 2 pi `turns` / V. The wall stays as it is, so the map keeps
    the measure and the opposite turns undo it. A turn of all colours would change the charge by N only.
    """
    snake, lattice = _snake(links.lattice, links.device), links.lattice
    angles = turns.to(links.real_dtype)[:, None] * snake.angles.to(links.real_dtype)
    excess = torch.complex(angles.cos() - 1, angles.sin())[..., None, None]
    twist = links.group.identity(excess).repeat(links.batch, lattice.links, 1, 1)
    twist[:, snake.crossed] += excess if links.group.n == 1 else excess * _projectors(links, snake, rng)
    return links.with_matrices(twist[:, None]) @ links


@dataclass
class Winding(Algorithm):
    """Another algorithm, with one Metropolis-tested winding after each of its updates."""

    theory: Theory
    inner: Algorithm

    def __post_init__(self) -> None:
        if not has_integer_charge(self.theory.group, self.theory.lattice):
            raise InputError(f"algorithm.winding is for U(N) in two dimensions, not for {self.theory}")
        self.theory.require_value("algorithm.winding")

    @property
    def tuning(self) -> Mapping[str, Any]:
        return self.inner.tuning

    @tuning.setter
    def tuning(self, values: Mapping[str, Any]) -> None:
        self.inner.tuning = values

    def summary(self) -> dict[str, Any]:
        return self.inner.summary()

    def _move(self, links: Field, rng: torch.Generator) -> Field:
        side, chance = torch.rand(2, links.batch, generator=rng, dtype=torch.float64, device=links.device)
        proposal = wind(links, torch.where(side < 0.5, -1, 1), rng).reunitarise()
        return proposal.where(chance.log() < self.theory.action(links) - self.theory.action(proposal), links)

    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        links, accepted = self.inner.update(links, rng)
        return self._move(links, rng), accepted

    def cautious_update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        links, accepted = self.inner.cautious_update(links, rng)
        return self._move(links, rng), accepted

    def warm_up(self, links: Field, rng: torch.Generator, index: int) -> Field:
        return self._move(self.inner.warm_up(links, rng, index), rng)

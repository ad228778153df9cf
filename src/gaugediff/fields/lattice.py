"""Periodic lattices. Link number `site * D + mu` is U_mu(site), with sites in the order of a C array."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.devices import table
from gaugediff.fields.group import matmul
from gaugediff.problems import InputError


@dataclass(frozen=True)
class Lattice:
    """Extents in the order x, y, z, t."""

    extents: tuple[int, ...]

    @classmethod
    def parse(cls, value: object) -> "Lattice":
        """From `16x16`, `[16, 16]` or a sequence of whole numbers."""
        if isinstance(value, Lattice):
            return value
        listed = isinstance(value, Sequence) and not isinstance(value, str)
        words = list(map(str, value)) if listed else re.split(r"[xX×,]", str(value).strip("[]() "))  # type: ignore[call-overload]
        if not words or not all(word.strip().isdecimal() and int(word) > 0 for word in words):
            raise InputError(f"lattice '{value}' is not a list of positive extents such as 16x16 or 4x4x4x8")
        return cls(tuple(map(int, words)))

    @classmethod
    def of(cls, links: Tensor) -> "Lattice":
        """The lattice of links (B, *L, D, N, N)."""
        if not isinstance(links, Tensor):
            raise InputError(f"links must be a tensor (B, *L, D, N, N), got {type(links).__name__}")
        shape = tuple(links.shape)
        if len(shape) < 5 or shape[-1] != shape[-2] or shape[-3] != len(shape) - 4 or 0 in shape:
            raise InputError(f"links must have the shape (B, *L, D, N, N) with D = len(L), got {shape}")
        if not links.is_complex():
            raise InputError(f"links must be complex, got {links.dtype}")
        return cls(shape[1:-3])

    def __str__(self) -> str:
        return "x".join(map(str, self.extents))

    @property
    def dimension(self) -> int:
        return len(self.extents)

    @property
    def sites(self) -> int:
        return math.prod(self.extents)

    @property
    def links(self) -> int:
        return self.sites * self.dimension

    @property
    def plaquettes(self) -> int:
        return self.sites * math.comb(self.dimension, 2)

    @property
    def link_shape(self) -> tuple[int, ...]:
        """(*L, D)."""
        return (*self.extents, self.dimension)


MATRIX = Lattice((1,))
"""The one link of a matrix model."""


@table
def neighbours(lattice: Lattice) -> NDArray[np.int32]:
    """[0, mu, x] is the site x + mu, and [1, mu, x] the site x - mu."""
    sites = np.arange(lattice.sites, dtype=np.int32).reshape(lattice.extents)
    axes = range(lattice.dimension)
    return np.array([[np.roll(sites, step, mu).ravel() for mu in axes] for step in (-1, 1)])


def staples_by_link(lattice: Lattice, sites: np.ndarray | None = None) -> NDArray[np.uint32]:
    """(links of the `sites` or all, D - 1, 6): the upper staple a b^† c^† and the lower one d^† e^† f."""
    x = np.arange(lattice.sites) if sites is None else sites
    d, (ahead, behind) = lattice.dimension, neighbours(lattice)
    found = [
        [
            [
                *(ahead[mu, x] * d + nu, ahead[nu, x] * d + mu, x * d + nu),
                *(behind[nu, ahead[mu, x]] * d + nu, behind[nu, x] * d + mu, behind[nu, x] * d + nu),
            ]
            for nu in range(d)
            if nu != mu
        ]
        for mu in range(d)
    ]
    return np.moveaxis(np.array(found), -1, 0).reshape(len(x) * d, d - 1, 6).astype(np.uint32, order="C")


def rectangles_by_link(lattice: Lattice, sites: np.ndarray | None = None) -> NDArray[np.int32]:
    """(links of the `sites` or all, 6 (D - 1), 5): the rest of each rectangle. ~l is l backwards."""
    x = np.arange(lattice.sites) if sites is None else sites
    d, moves = lattice.dimension, neighbours(lattice)

    def walk(here: NDArray[np.int32], steps: list[tuple[int, int]]) -> list[NDArray[np.int32]]:
        path = []
        for axis, backwards in steps:
            before, here = here, moves[backwards, axis, here]
            path.append(~(here * d + axis) if backwards else before * d + axis)
        return path

    def shapes(mu: int, nu: int, side: int) -> list[list[tuple[int, int]]]:
        on, back, out, home = (mu, 0), (mu, 1), (nu, side), (nu, 1 - side)
        return [[on, out, back, back, home], [out, back, back, home, on], [out, out, back, home, home]]

    found = [
        [
            walk(moves[0, mu, x], steps)
            for nu in range(d)
            if nu != mu
            for side in (0, 1)
            for steps in shapes(mu, nu, side)
        ]
        for mu in range(d)
    ]
    return np.moveaxis(np.array(found), -1, 0).reshape(len(x) * d, -1, 5).astype(np.int32, order="C")


def _ring_colours(extent: int, apart: int) -> NDArray[np.int64]:
    """Equal colours are at least `apart` sites from each other: the ring is cut into runs that long."""
    return np.concatenate([np.arange(len(run)) for run in np.array_split(range(extent), extent // apart)])


@table
def distant_links(lattice: Lattice) -> tuple[NDArray[np.int64], ...]:
    """As `independent_links`, but no two links of a set share a rectangle either."""
    coordinates, sets = np.indices(lattice.extents).reshape(lattice.dimension, -1), []
    rings = np.array([_ring_colours(n, 3)[x] for n, x in zip(lattice.extents, coordinates, strict=True)])
    count = rings.max() + 1
    for mu, extent in enumerate(lattice.extents):
        colours = _ring_colours(extent, 2)[coordinates[mu]] * count + (rings.sum(0) - rings[mu]) % count
        sets += [np.flatnonzero(colours == colour) * lattice.dimension + mu for colour in np.unique(colours)]
    return tuple(sets)


@table
def independent_links(lattice: Lattice) -> tuple[NDArray[np.int64], ...]:
    """Link numbers in sets that cover the lattice, such that no two links of a set share a plaquette."""
    coordinates = np.indices(lattice.extents).reshape(lattice.dimension, -1)
    extents = np.array(lattice.extents)[:, None]
    # An odd ring needs a third colour for its last site.
    rings = np.where((extents % 2 == 1) & (coordinates == extents - 1), 2, coordinates % 2)
    colours = rings.sum(0) % (3 if (extents % 2).any() else 2)
    return tuple(
        np.flatnonzero(colours == colour) * lattice.dimension + mu
        for mu in range(lattice.dimension)
        for colour in np.unique(colours)
    )


@table
def halves(fine: Lattice) -> tuple[Lattice, np.ndarray, np.ndarray, np.ndarray]:
    """The lattice of half the extents, the first and second fine link of its links, and their inverse.

    That is the coarse link of each fine one, or -1 off the coarse grid.
    """
    d, owner = fine.dimension, np.full(fine.links, -1)
    corners = np.arange(fine.sites).reshape(fine.extents)[(slice(None, None, 2),) * d].ravel()
    first = (corners[:, None] * d + np.arange(d)).ravel()
    second = (neighbours(fine)[0][:, corners].T.astype(np.int64) * d + np.arange(d)).ravel()
    owner[first] = owner[second] = np.arange(len(first))
    return Lattice(tuple(extent // 2 for extent in fine.extents)), first, second, owner


def gauge_transform(links: Tensor, g: Tensor) -> Tensor:
    """U_mu(x) -> g(x) U_mu(x) g(x + mu)^†, for links (B, *L, D, N, N) and g (B, *L, N, N)."""
    ahead = torch.stack([g.roll(-1, 1 + mu) for mu in range(links.shape[-3])], -3)
    return matmul(matmul(g.unsqueeze(-3), links), ahead.mH)

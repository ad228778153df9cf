"""Between a lattice and that of half its extents. Coarse site X has the gauge of the fine site 2 X."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch

from gaugediff.fields.devices import lasting, table
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice, neighbours
from gaugediff.physics.wilson import plaquette_kick
from gaugediff.problems import InputError

_BLOCK_SWEEPS, _ALIGNING_SWEEPS = 4, 6
_DAMPING = 0.4  # for each direction: undamped, all sites at once would oscillate


def halved(lattice: Lattice, times: int = 1) -> Lattice:
    size = 2**times
    if times and (lattice.dimension < 2 or any(n % size or n < 2 * size for n in lattice.extents)):
        raise InputError(
            f"lattice {lattice} cannot be halved {'once' if times == 1 else f'{times} times'}: it needs two "
            f"or more extents, each a multiple of {size} and at least {2 * size}"
        )
    return Lattice(tuple(n // size for n in lattice.extents))


def doubled(lattice: Lattice) -> Lattice:
    return Lattice(tuple(2 * n for n in lattice.extents))


def _coordinates(lattice: Lattice) -> np.ndarray:
    return np.indices(lattice.extents).reshape(lattice.dimension, -1)


def _sites(lattice: Lattice, coordinates: np.ndarray) -> np.ndarray:
    return np.ravel_multi_index(tuple(coordinates), lattice.extents)


@dataclass(frozen=True)
class _Neighbours:
    """Indices for `Field.take`."""

    start: np.ndarray
    """For each link, the site where it starts."""
    end: np.ndarray
    behind: np.ndarray
    """For each link, the one that ends where it starts, in its own direction."""
    directions: tuple[np.ndarray, ...]
    """The links of each direction."""
    shifts: tuple[np.ndarray, ...]
    """The links one site further in each direction."""


@table
def _neighbours(lattice: Lattice) -> _Neighbours:
    d, (ahead, behind) = lattice.dimension, neighbours(lattice).astype(np.int64)
    sites, axes = np.arange(lattice.sites), np.arange(d)
    return _Neighbours(
        lasting(sites.repeat(d)),
        lasting(ahead.T.flatten()),
        lasting((behind.T * d + axes).flatten()),
        lasting(tuple(sites * d + mu for mu in axes)),
        lasting(tuple((ahead[mu, :, None] * d + axes).flatten() for mu in axes)),
    )


@table
def _crossing(lattice: Lattice) -> np.ndarray:
    """1 for the links that leave their block of 2^D sites, and 0 for the others."""
    return (_coordinates(lattice).T % 2).flatten()


@table
def _tree(lattice: Lattice) -> tuple[np.ndarray, ...]:
    """For each site, the steps from its block's origin. A step that it lacks is one past the links."""
    x, d, steps = _coordinates(lattice), lattice.dimension, []
    for mu in range(d):
        start = _sites(lattice, np.concatenate([x[:mu], x[mu:] - x[mu:] % 2]))
        steps.append(np.where(x[mu] % 2, start * d + mu, lattice.links))
    return tuple(steps)


@table
def _faces(lattice: Lattice) -> tuple[np.ndarray, ...]:
    """For each coarse link, each of the fine links that cross the face between its two blocks."""
    d, origins = lattice.dimension, 2 * _coordinates(halved(lattice))
    return tuple(
        np.stack(
            [_sites(lattice, origins + np.insert(place, mu, 1)[:, None]) * d + mu for mu in range(d)], 1
        ).flatten()
        for place in product((0, 1), repeat=d - 1)
    )


@table
def _spread(coarse: Lattice) -> np.ndarray:
    """For each fine link, the coarse one whose face it crosses, or else one past the links."""
    fine, d = doubled(coarse), coarse.dimension
    own = _sites(coarse, _coordinates(fine) // 2)[:, None] * d + np.arange(d)
    return np.where(_crossing(fine), own.flatten(), coarse.links)


def _unit(like: Field) -> Field:
    """A field of one entry."""
    eye = torch.eye(like.group.n, dtype=like.complex_dtype, device=like.device)
    return like.with_matrices(eye.expand(like.batch, 1, 1, -1, -1))


def _smoothed(links: Field) -> Field:
    """By two stout steps."""
    for _ in range(2):
        links = links.move(plaquette_kick(links, -0.4 / links.lattice.dimension))
    return links


def _transformed(links: Field, g: Field) -> Field:
    near = _neighbours(links.lattice)
    return (g.take(near.start) @ links).product(g.take(near.end), adjoint_right=True)


def _towards(links: Field, goal: Field, g: Field, count: int, sweeps: int) -> Field:
    """Improve the transformation g that brings the links closest to a goal of `count` links at a site."""
    near, damping = _neighbours(links.lattice), _DAMPING * links.lattice.dimension
    for _ in range(sweeps):
        leaving = (goal @ g.take(near.end)).product(links, adjoint_right=True)
        arriving = goal.product(g.take(near.start), adjoint_left=True) @ links
        wishes = leaving + arriving.take(near.behind)
        g = (sum(map(wishes.take, near.directions), g * damping) * (1 / (count + damping))).project()
    return g


def _blocked(smooth: Field) -> tuple[Field, Field]:
    """The coarse field, and the transformation to the gauge in which the links inside blocks are near 1."""
    lattice, unit = smooth.lattice, _unit(smooth)
    g, *steps = map(smooth.join([unit], "links").take, _tree(lattice))
    for step in steps:
        g = g @ step
    inside = unit.join([unit * 0.0], "links").take(_crossing(lattice))
    g = _towards(smooth, inside, g, lattice.dimension, _BLOCK_SWEEPS)
    fixed, coarse = _transformed(smooth, g), halved(lattice)
    first, *rest = (fixed.take(face, coarse) for face in _faces(lattice))
    return (sum(rest, first) * (1 / (1 + len(rest)))).project(), g


def block(links: Field) -> Field:
    """The mean of the smoothed links across each face, in the gauge that makes those inside blocks near 1."""
    halved(links.lattice)
    return _blocked(_smoothed(links))[0]


def interpolate(coarse: Field) -> Field:
    """Each coarse link on all the fine links across its face and 1 inside the blocks, and that smoothed."""
    lattice = coarse.lattice
    return _smoothed(coarse.join([_unit(coarse)], "links").take(_spread(lattice), doubled(lattice)))


def shifted(links: Field, rng: torch.Generator) -> Field:
    """Each configuration moved by 0 or 1 site in each direction, which gives it other blocks."""
    for shift in _neighbours(links.lattice).shifts:
        links = links.where(
            torch.rand(links.batch, generator=rng, device=links.device) < 0.5, links.take(shift)
        )
    return links


class Blocked:
    """Links with their `coarse` field."""

    def __init__(self, links: Field) -> None:
        self._links, self._smooth = links, _smoothed(links)
        self.coarse, self._gauge = _blocked(self._smooth)

    def aligned_with(self, interpolated: Field) -> Field:
        """The links in the gauge in which their smoothed field is closest to the interpolated one."""
        count = 2 * interpolated.lattice.dimension
        g = _towards(self._smooth, interpolated, self._gauge, count, _ALIGNING_SWEEPS)
        return _transformed(self._links, g)

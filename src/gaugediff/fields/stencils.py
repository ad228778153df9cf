"""Plaquettes and staples of `Field.matrices()`, complex (B, channels, links, N, N), in plain PyTorch.

A CPU goes plane by plane, which stays in its cache. A GPU takes all planes at once, in few launches.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.devices import is_launch_bound, on_device, table
from gaugediff.fields.group import matmul
from gaugediff.fields.lattice import (
    Lattice,
    distant_links,
    independent_links,
    neighbours,
    rectangles_by_link,
    staples_by_link,
)


def links_fastest(matrices: Tensor) -> Tensor:
    """The same tensor with the link axis innermost in memory, so that elementwise work is vectorised."""
    return matrices.movedim(2, -1).contiguous().movedim(-1, 2)


def each(values: Tensor) -> Tensor:
    """(B,) -> (B, 1, 1, 1, 1)."""
    return values[:, None, None, None, None]


def select(matrices: Tensor, index: Tensor) -> Tensor:
    """(B, channels, *index.shape, N, N)."""
    return matrices.movedim(2, -1)[..., index].movedim((2, 3), (-2, -1))


def replaced(matrices: Tensor, index: Tensor, values: Tensor) -> Tensor:
    result = matrices.clone()
    result[:, :, index] = values
    return result


def _shift(matrices: Tensor, mu: int, step: int) -> Tensor:
    """M(x + step mu), for (B, channels, *L, N, N)."""
    return matrices.movedim((-2, -1), (2, 3)).roll(-step, 4 + mu).movedim((2, 3), (-2, -1))


def _both_ways(matrices: Tensor) -> Tensor:
    """Entry `links + l` is link l backwards."""
    by_link = matrices.movedim(2, -1)
    return torch.cat([by_link, by_link.transpose(2, 3).conj()], -1).movedim(-1, 2)


def pieces(count: int, like: Tensor) -> list[slice]:
    """Of an axis of planes or directions: the whole of it on a GPU, and else each by itself."""
    return [slice(None)] if is_launch_bound(like) else [slice(k, k + 1) for k in range(count)]


@table
def _plaquette_tables(lattice: Lattice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The links (4, plaquettes) of a b c^† d^†, and the two tables of `_staples_at_once`."""
    n, x, ahead = lattice.dimension, np.arange(lattice.sites), neighbours(lattice)[0].astype(np.int64)
    planes = [
        [x * n + mu, ahead[mu] * n + nu, ahead[nu] * n + mu, x * n + nu]
        for mu, nu in combinations(range(n), 2)
    ]
    a, b, c, d = corners = np.concatenate(planes, 1)
    factors = np.array([b, d + lattice.links, c + lattice.links, a])
    owners = np.concatenate([c + lattice.links, a, b, d + lattice.links])
    return corners, factors, owners.argsort(kind="stable").reshape(2, -1, n - 1).transpose(0, 2, 1).copy()


def _planes(matrices: Tensor, lattice: Lattice) -> Iterator[tuple[int, int, list[Tensor]]]:
    """For each plane mu < nu, the links a, b, c, d of a b c^† d^†, each (B, channels, *L, N, N)."""
    by_direction = matrices.unflatten(2, lattice.link_shape).movedim((-3, -2, -1), (0, 3, 4))
    u = by_direction.contiguous().movedim((3, 4), (-2, -1)).unbind(0)
    for mu, nu in combinations(range(len(u)), 2):
        yield mu, nu, [u[mu], _shift(u[nu], mu, 1), _shift(u[mu], nu, 1), u[nu]]


def plaquettes(matrices: Tensor, lattice: Lattice) -> Iterator[Sequence[Tensor]]:
    """The links a, b, c, d of all plaquettes a b c^† d^†, in groups, each (B, channels, ..., N, N)."""
    if is_launch_bound(matrices) and lattice.dimension > 1:
        yield select(matrices, on_device(_plaquette_tables(lattice)[0], matrices.device)).unbind(2)
    else:
        yield from (corners for _, _, corners in _planes(matrices, lattice))


Weight = Callable[[Tensor], Tensor] | None


def _staples_by_planes(matrices: Tensor, lattice: Lattice, weight: Weight) -> Tensor:
    terms: list[list[Tensor]] = [[] for _ in lattice.extents]
    for mu, nu, (a, b, c, d) in _planes(matrices, lattice):
        x, y = matmul(b, c.mH), matmul(d.mH, a)
        if weight is not None:
            f = weight((x * y.mT).sum((-2, -1), keepdim=True))
            x, y = x * f, y * f
        terms[mu].append(matmul(x, d.mH) + _shift(matmul(y, b), nu, -1).mH)
        terms[nu].append(_shift(matmul(c.mH, y), mu, -1) + matmul(a, x).mH)
    sums = [sum(rest, first).movedim((-2, -1), (2, 3)) for first, *rest in terms]
    return torch.stack(sums, -1).flatten(4).movedim(-1, 2)


def _staples_at_once(matrices: Tensor, lattice: Lattice, weight: Weight) -> Tensor:
    """The same products, in pairs: (y, x), then (y b, x d^†) and (c^† y, a x)."""
    factors, terms = (on_device(index, matrices.device) for index in _plaquette_tables(lattice)[1:])
    left, right = select(_both_ways(matrices), factors).split(2, 2)
    halves = matmul(left, right).flip(2)
    if weight is not None:
        halves = halves * weight((halves[:, :, :1] * halves[:, :, 1:].mT).sum((-2, -1), keepdim=True))
    staples = torch.cat([matmul(halves, left), matmul(right, halves)], 2).flatten(2, 3)
    forwards, backwards = select(staples, terms).sum(3).unbind(2)
    return forwards + backwards.mH


def staple_sums(matrices: Tensor, lattice: Lattice, weight: Weight = None) -> Tensor:
    """Each link's staples. `weight` turns the trace of the plaquette that one closes into its factor."""
    if matrices.shape[2] != lattice.links:
        raise ValueError(f"staples need all {lattice.links} links, got {matrices.shape[2]}")
    charge(math.prod(matrices.shape[:3]))
    return (_staples_at_once if is_launch_bound(matrices) else _staples_by_planes)(matrices, lattice, weight)


@dataclass(frozen=True)
class LinkSet:
    """Some links, and the tables of their neighbours, on a device."""

    index: Tensor
    staples: Tensor
    """(D - 1, 6, links), for the upper staple a (c b)^† and the lower one (e d)^† f: c, e, b, d, a, f."""


def _link_set(index: np.ndarray, staples: np.ndarray, device: torch.device) -> LinkSet:
    ordered = staples[index][..., [2, 4, 1, 3, 0, 5]].transpose(1, 2, 0).astype(np.int64).copy()
    return LinkSet(torch.as_tensor(index, device=device), torch.as_tensor(ordered, device=device))


@table
def link_sets(lattice: Lattice, device: torch.device, distant: bool = False) -> list[LinkSet]:
    """`independent_links` or `distant_links`."""
    sets, staples = (
        distant_links(lattice) if distant else independent_links(lattice),
        staples_by_link(lattice),
    )
    return [_link_set(index, staples, device) for index in sets]


@table
def all_links(lattice: Lattice, device: torch.device) -> LinkSet:
    return _link_set(np.arange(lattice.links), staples_by_link(lattice), device)


def _staples_at(matrices: Tensor, links: LinkSet) -> Iterator[tuple[Tensor, Tensor]]:
    """The upper and the lower staples (B, channels, planes, links, N, N), group of planes by group."""
    charge(len(matrices) * len(links.index))
    for planes in pieces(len(links.staples), matrices):
        left, right, ends = select(matrices, links.staples[planes]).split(2, 3)
        upper, lower = matmul(left, right).mH.resolve_conj().unbind(3)
        yield matmul(ends[:, :, :, 0], upper), matmul(lower, ends[:, :, :, 1])


def loops_at(matrices: Tensor, links: LinkSet, own: Tensor | None = None) -> Tensor:
    """U S on a set of links, whose `own` matrices the caller may hold already."""
    first, *rest = (summed(upper + lower) for upper, lower in _staples_at(matrices, links))
    return matmul(select(matrices, links.index) if own is None else own, sum(rest, first))


def summed(groups: Tensor) -> Tensor:
    """Over axis 2. On a CPU that has one entry, and a reduction would lose the fast layout."""
    return groups[:, :, 0] if groups.shape[2] == 1 else groups.sum(2)


def plaquettes_at(matrices: Tensor, links: LinkSet) -> Iterator[Tensor]:
    """The terms of `loops_at`, one by one."""
    own = select(matrices, links.index)[:, :, None]
    for upper, lower in _staples_at(matrices, links):
        for pair in zip(matmul(own, upper).unbind(2), matmul(own, lower).unbind(2), strict=True):
            yield from pair


@table
def _rectangle_table(lattice: Lattice) -> np.ndarray:
    """(paths, 5, links), as entries of `_both_ways`."""
    steps = rectangles_by_link(lattice).astype(np.int64).transpose(1, 2, 0)
    return np.where(steps < 0, lattice.links + ~steps, steps).copy()


def rectangle_staples(matrices: Tensor, lattice: Lattice, index: Tensor | slice = slice(None)) -> Tensor:
    """The sum of the paths that close each of these links into a rectangle."""
    both_ways, paths = _both_ways(matrices), on_device(_rectangle_table(lattice), matrices.device)[..., index]
    size = 6 if is_launch_bound(matrices) else 1  # the paths of one plane
    first, *rest = (
        summed(reduce(matmul, (select(both_ways, step) for step in group.unbind(1))))
        for group in paths.split(size)
    )
    return sum(rest, first)

"""The places that kernels walk through, and how a walk is shared among threads."""

import math
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gaugediff.fields.lanes.compiler.threads import fills_threads, threads
from gaugediff.fields.lanes.layout.targets import WARPS, by_target
from gaugediff.fields.lanes.layout.tasks import STREAM
from gaugediff.fields.lanes.layout.tiling import CELL, Tiling, members, places, turns
from gaugediff.fields.lattice import (
    Lattice,
    distant_links,
    independent_links,
    neighbours,
    rectangles_by_link,
    staples_by_link,
)
from gaugediff.fields.spinors import around, chequered

Table = NDArray[np.uint32]
SKIP, FIRST, ADD = range(3)
_FEWEST_SITES = 8  # of a thread's part
_SWEPT = 8  # links of a task in a sweep
_UNCACHED = 1 << 15  # cells, which for SU(3) take 19 MB or more


def _first_tile(tiling: Tiling) -> NDArray[np.int64]:
    return members(tiling, 1)[:, 0].astype(np.int64)


def _axes(lattice: Lattice) -> NDArray[np.int64]:
    """mu and nu of each plane."""
    return np.array(list(combinations(range(lattice.dimension), 2)), np.int64).reshape(-1, 2).T


def _corners(tiling: Tiling, x: np.ndarray, plane: np.ndarray) -> Table:
    d, ahead, (mu, nu) = (
        tiling.lattice.dimension,
        neighbours(tiling.lattice)[0],
        _axes(tiling.lattice)[:, plane],
    )
    links = x * d + mu, ahead[mu, x] * d + nu, ahead[nu, x] * d + mu, x * d + nu
    return np.stack([places(tiling, d)[link] for link in links], -1)


@cache
def plaquettes(tiling: Tiling) -> Table:
    """(plaquettes of a tile, 4): the places a, b, c, d of a b c^† d^†, by site and then by plane."""
    planes = np.arange(_axes(tiling.lattice).shape[1])
    return _corners(tiling, _first_tile(tiling)[:, None], planes[None]).reshape(-1, 4).copy()


@cache
def _walk(tiling: Tiling, parts: int, plane: int | None) -> tuple[Table, NDArray[np.int64]]:
    """For each part of a tile, the plaquettes that touch its links, and where each part's rows start.

    A row has the four places, and then for each whether to SKIP it, write it FIRST or ADD to it. If a `plane`
    is given, it ends with the sites of the plaquettes beyond the four links.
    """
    lattice, x, axes = tiling.lattice, _first_tile(tiling)[:, None], _axes(tiling.lattice)
    planes, (ahead, behind) = (
        np.arange(axes.shape[1]) if plane is None else np.array([plane]),
        neighbours(lattice),
    )
    mu, nu = axes[:, planes]
    bases = np.stack(np.broadcast_arrays(x, behind[mu, x], behind[nu, x], x), -1)
    part = np.arange(len(x))[:, None, None] * parts // len(x)
    shape = parts, lattice.sites, max(1, axes.shape[1])
    keys, rows = np.unique(np.ravel_multi_index((part, bases, planes[:, None]), shape), return_inverse=True)
    part, x, planes = np.unravel_index(keys, shape)
    corners, roles = _corners(tiling, x, planes), np.full((len(keys), 4), SKIP, np.uint32)
    roles[rows.reshape(-1, 4), np.arange(4)] = ADD
    row, column = np.nonzero(roles[:, [0, 3, 1, 2]])  # the order in which the kernels write
    column = np.array([0, 3, 1, 2])[column]
    first = np.unique(corners[row, column], return_index=True)[1]
    roles[row[first], column[first]] = FIRST
    columns = [corners, roles]
    if plane is not None:
        beyond = behind[nu, x], ahead[mu, x], ahead[nu, x], behind[mu, x]
        columns.append(places(tiling, 1)[np.stack(beyond, -1)])
    return np.ascontiguousarray(np.concatenate(columns, 1)), np.searchsorted(part, np.arange(parts + 1))


@by_target
def _parts(_: Any, rows: int, sites: int) -> int:
    if fills_threads(rows):
        return 1
    return max(1, min(threads() // math.gcd(rows, threads()), sites // _FEWEST_SITES))


@WARPS.replaces(_parts)
def _parts_for_warps(_: Any, rows: int, sites: int) -> int:
    return sites


def by_plaquettes(
    tiling: Tiling, *arguments: Any, plane: int | None = None, channels: int = 1
) -> tuple[Any, ...]:
    """The call of a kernel that sums over plaquettes into the rows of its first argument.

    If rows are too few for the threads, each is cut into parts. A task writes only to the links of its part,
    and each link gets its terms in the same order, so the result does not depend on the parts.
    """
    rows = len(arguments[0]) * channels
    parts = _parts(arguments[0], rows, tiling.tile.sites)
    return rows * parts, *arguments, *_walk(tiling, parts, plane), turns(tiling)


@cache
def staples(tiling: Tiling) -> Table:
    """`staples_by_link` for a tile, as places."""
    return places(tiling, tiling.lattice.dimension)[staples_by_link(tiling.lattice, _first_tile(tiling))]


@cache
def rectangles(tiling: Tiling) -> NDArray[np.int64]:
    """`rectangles_by_link` for a tile, as places."""
    paths = rectangles_by_link(tiling.lattice, _first_tile(tiling))
    found = places(tiling, tiling.lattice.dimension)[np.maximum(paths, ~paths)].astype(np.int64)
    return np.where(paths < 0, ~found, found)


@cache
def hops(tiling: Tiling) -> Table:
    """`spinors.hops` for a tile with even extents, as places. A site x is number x // 2 of its parity."""
    others, links = around(tiling.lattice, _first_tile(tiling)[chequered(tiling.tile)])
    found = places(tiling, 1)[others]
    spinors = found - (found & CELL) + (found & CELL) // 2
    return np.concatenate([spinors, places(tiling, tiling.lattice.dimension)[links]], -1).astype(
        np.uint32, order="C"
    )


def _columns(tile: Lattice) -> list[Table]:
    """Sets (columns, links) of columns along the last axis, two sites thick, of which no two touch."""
    rings = []
    for extent in tile.extents[:-1]:
        starts = np.arange(0, extent, 2)
        paired = 2 * (extent // 4)  # the others would touch their like around the ring, or are thinner
        colours = [starts[:paired:2], starts[1:paired:2], *starts[paired:, None]]
        rings.append([x[:, None] + np.arange(min(2, extent - x[0])) for x in colours if len(x)])
    links, d, sets = np.arange(tile.links, dtype=np.uint32).reshape(tile.link_shape), len(rings), []
    for runs in product(*rings):
        chosen = links[np.ix_(*(x.ravel() for x in runs))]
        apart = chosen.reshape(*(n for x in runs for n in x.shape), *tile.link_shape[-2:])
        ordered = apart.transpose(*range(0, 2 * d, 2), 2 * d, *range(1, 2 * d, 2), 2 * d + 1)
        sets.append(ordered.reshape(math.prod(map(len, runs)), -1))
    return sets


@by_target
@cache
def sweep(_: int, tiling: Tiling, order: str) -> list[tuple[Table, int]]:
    """The sets of links that are updated one after another, each with the number of links in a task.

    The `order` is of "independent" or "distant" links. A small lattice is one task, which takes its links by
    number, unless it has to follow "torch", whose sets are the independent ones. Each of those sets reads
    the whole field, so one that exceeds the cache is swept in columns.
    """
    tile = tiling.tile
    if order == "independent" and tile.links >= _UNCACHED:
        return [(columns.ravel(), columns.shape[1]) for columns in _columns(tile)]
    sets = distant_links(tile) if order == "distant" else independent_links(tile)
    if tiling.lattice.links > STREAM:
        return [(links.astype(np.uint32), _SWEPT) for links in sets]
    whole = np.concatenate(sets) if order == "torch" else np.arange(tile.links)
    return [(whole.astype(np.uint32), tile.links)]


@WARPS.replaces(sweep)
@cache
def _sweep_for_warps(_: int, tiling: Tiling, order: str) -> list[tuple[Table, int]]:
    sets = distant_links(tiling.tile) if order == "distant" else independent_links(tiling.tile)
    return [(links.astype(np.uint32), 1) for links in sets]

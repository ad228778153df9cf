"""A lattice cut into equal tiles, one for each lane, as with the virtual nodes of Grid (arXiv:1512.03487).

A cell then holds the same link of every tile. A neighbour beyond the edge of a tile is a cell with its lanes
turned. Tables name a link by its `places`: the cell, and in the top bits the turn.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.lattice import Lattice

TURN = 28
CELL = (1 << TURN) - 1


@dataclass(frozen=True)
class Tiling:
    lattice: Lattice
    cuts: tuple[int, ...]
    """The number of tiles along each axis."""

    @property
    def tiles(self) -> int:
        return math.prod(self.cuts)

    @property
    def tile(self) -> Lattice:
        return Lattice(tuple(n // cut for n, cut in zip(self.lattice.extents, self.cuts, strict=True)))

    def cut(self, plain: Tensor) -> Tensor:
        """(B, channels, links or sites, size) -> (B tiles, channels, those of a tile, size)."""
        axes = [n for pair in zip(self.cuts, self.tile.extents, strict=True) for n in pair]
        end, (batch, channels, _, size) = 2 + len(axes), plain.shape
        moved = plain.reshape(batch, channels, *axes, -1).permute(
            0, *range(2, end, 2), *range(1, end, 2), end
        )
        return moved.reshape(batch * self.tiles, channels, -1, size)

    def glue(self, tiles: Tensor) -> Tensor:
        """The inverse of `cut`."""
        d, (_, channels, _, size) = self.lattice.dimension, tiles.shape
        apart = tiles.reshape(len(tiles) // self.tiles, *self.cuts, channels, *self.tile.extents, -1)
        axes = [axis for mu in range(d) for axis in (1 + mu, d + 2 + mu)]
        return apart.permute(0, d + 1, *axes, -1).reshape(len(apart), channels, -1, size)


@cache
def tiled(lattice: Lattice, most: int, thinnest: int = 2) -> Tiling:
    """Halves the longest extent that allows it, until there are `most` tiles.

    A sweep updates the links of a cell together. In tiles of extent 2 they share no plaquette, and in those
    of extent 3 no rectangle.
    """
    cuts, left = [1] * lattice.dimension, list(lattice.extents)
    while math.prod(cuts) < most:
        possible = [mu for mu, n in enumerate(left) if n % 2 == 0 and n >= 2 * thinnest]
        if not possible:
            break
        mu = max(possible, key=left.__getitem__)
        cuts[mu], left[mu] = 2 * cuts[mu], left[mu] // 2
    return Tiling(lattice, tuple(cuts))


@cache
def members(tiling: Tiling, per_site: int) -> NDArray[np.uint32]:
    """(cells, tiles): the entry in each lane, for a field with so many entries on each site."""
    axes = [n for pair in zip(tiling.cuts, tiling.tile.extents, strict=True) for n in pair]
    numbers = np.arange(tiling.lattice.sites * per_site, dtype=np.uint32).reshape(*axes, per_site)
    end = len(axes)
    return numbers.transpose(*range(1, end, 2), end, *range(0, end, 2)).reshape(-1, tiling.tiles).copy()


@cache
def places(tiling: Tiling, per_site: int) -> NDArray[np.uint32]:
    """For each entry, its cell and its lane. Seen from the first tile, that lane is the turn."""
    inside = members(tiling, per_site)
    cell, lane = np.indices(inside.shape, np.uint32)
    result = np.empty(inside.size, np.uint32)
    result[inside] = cell | lane << TURN
    return result


@cache
def turns(tiling: Tiling) -> NDArray[np.int32] | None:
    """[k, j] is the tile that lies as far from tile j as tile k does from the first. None for one tile."""
    if tiling.tiles == 1:
        return None
    position = np.indices(tiling.cuts).reshape(len(tiling.cuts), -1)
    ends = tuple(position[:, :, None] + position[:, None, :])
    return np.ravel_multi_index(ends, tiling.cuts, mode="wrap").astype(np.int32)

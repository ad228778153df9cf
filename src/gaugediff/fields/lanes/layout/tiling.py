"""A lattice cut into equal tiles, one for each lane, as with the virtual nodes of Grid (arXiv:1512.03487).

A cell then holds the same link of every tile. A neighbour beyond the edge of a tile is a cell with its lanes
turned. Tables name a link by its `places`: the cell, and in the top bits the turn. Lanes that are left over
never turn, so nothing passes between them and the tiles.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.lanes.compiler.tracing import WARP, cell_dtype
from gaugediff.fields.lattice import Lattice

TURN = 27
CELL = (1 << TURN) - 1
_SEAM = 0.8  # the further time that a link takes if it has neighbours in other tiles on all sides


@dataclass(frozen=True)
class Tiling:
    lattice: Lattice
    cuts: tuple[int, ...]
    """The number of tiles along each axis."""
    in_warps: bool = False
    """Whether the lanes are a GPU's threads."""

    @property
    def tiles(self) -> int:
        return math.prod(self.cuts)

    @property
    def tile(self) -> Lattice:
        return Lattice(tuple(n // cut for n, cut in zip(self.lattice.extents, self.cuts, strict=True)))

    @property
    def width(self) -> int:
        """The lanes that hold the tiles."""
        return 1 << (self.tiles - 1).bit_length()

    @property
    def thicknesses(self) -> list[int]:
        """A tile's extents along the axes that are cut."""
        return [n for n, cut in zip(self.tile.extents, self.cuts, strict=True) if cut > 1]

    @property
    def is_chequered(self) -> bool:
        """Whether a cell's lanes have one parity, and none is left over, since a solver sums them all."""
        return self.tiles == self.width and not any(n % 2 for n in self.tile.extents)

    @property
    def cost(self) -> float:
        """About the time for one configuration, where a block of whole ones takes 1."""
        return (1 + _SEAM * sum(1 / n for n in self.thicknesses) / self.lattice.dimension) / self.tiles

    def cut(self, plain: Tensor) -> Tensor:
        """(B, channels, links or sites, size) -> (B width, channels, those of a tile, size)."""
        axes = [n for pair in zip(self.cuts, self.tile.extents, strict=True) for n in pair]
        end, (batch, channels, _, size) = 2 + len(axes), plain.shape
        moved = plain.reshape(batch, channels, *axes, -1).permute(
            0, *range(2, end, 2), *range(1, end, 2), end
        )
        moved = moved.reshape(batch, self.tiles, channels, -1, size)
        if self.tiles < self.width:
            moved = torch.cat([moved, moved[:, : self.width - self.tiles]], 1)
        return moved.flatten(0, 1)

    def glue(self, tiles: Tensor) -> Tensor:
        """The inverse of `cut`."""
        d, (_, channels, _, size) = self.lattice.dimension, tiles.shape
        filled = tiles.unflatten(0, (-1, self.width))[:, : self.tiles]
        apart = filled.reshape(len(filled), *self.cuts, channels, *self.tile.extents, -1)
        axes = [axis for mu in range(d) for axis in (1 + mu, d + 2 + mu)]
        return apart.permute(0, d + 1, *axes, -1).reshape(len(apart), channels, -1, size)


def _halved(lattice: Lattice, most: int) -> Tiling:
    """Halves the longest extent that allows it, until there are `most` tiles."""
    cuts, left = [1] * lattice.dimension, list(lattice.extents)
    while math.prod(cuts) < most:
        possible = [mu for mu, n in enumerate(left) if n % 2 == 0 and n >= 4]
        if not possible:
            break
        mu = max(possible, key=left.__getitem__)
        cuts[mu], left[mu] = 2 * cuts[mu], left[mu] // 2
    return Tiling(lattice, tuple(cuts))


@cache
def tiled(lattice: Lattice, most: int) -> Tiling:
    """By halving, if that gives `most` tiles. Else by any divisors of the extents, which may give fewer."""
    if (halved := _halved(lattice, most)).tiles == most:
        return halved
    divisors = ([cut for cut in range(1, most + 1) if n % cut == 0] for n in lattice.extents)
    tilings = (Tiling(lattice, cuts) for cuts in product(*divisors) if math.prod(cuts) <= most)
    return min(tilings, key=lambda tiling: tiling.cost)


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
def turns(tiling: Tiling) -> np.ndarray | None:
    """[k, j] is the tile that lies as far from tile j as tile k does from the first. None for one tile.

    For warps, [k] is a cell that tells each thread how many lanes further on that tile is.
    """
    if tiling.tiles == 1:
        return None
    position = np.indices(tiling.cuts).reshape(len(tiling.cuts), -1)
    ends = tuple(position[:, :, None] + position[:, None, :])
    lanes = np.tile(np.arange(tiling.width, dtype=np.int32), (tiling.tiles, 1))
    lanes[:, : tiling.tiles] = np.ravel_multi_index(ends, tiling.cuts, mode="wrap")
    if not tiling.in_warps:
        return lanes
    offsets = (lanes - np.arange(tiling.width, dtype=np.int32))[:, np.arange(WARP) % tiling.width].copy()
    return offsets.view(cell_dtype(offsets.dtype, 1, WARP))[:, 0]

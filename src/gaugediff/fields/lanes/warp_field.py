"""Fields for a GPU's kernels. Their 32 lanes are the threads of a warp."""

import math
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import on_device, table
from gaugediff.fields.field import Factor
from gaugediff.fields.group import Group
from gaugediff.fields.lanes import field
from gaugediff.fields.lanes.compiler.tracing import WARP
from gaugediff.fields.lanes.field import LaneField, TiledField
from gaugediff.fields.lanes.fused.shared import FUSED
from gaugediff.fields.lanes.kernels.warps import gathering
from gaugediff.fields.lanes.layout.tiling import CELL, TURN, Tiling, members, places, tiled
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.matrices import SHORT_STEP

BY_PARTS = "plaquette_update", "joined_layers"
"""Their definitions call other kernels. A CPU joins those to save time in Python, or to save memory."""


def _decline(*_: Any) -> Any:
    return NotImplemented


class WarpField(LaneField):
    """One configuration in each lane. With its data on the CPU, the GPU is emulated."""

    fused: ClassVar[Mapping[str, Any]] = ChainMap[str, Any](dict.fromkeys(BY_PARTS, _decline), FUSED)

    @classmethod
    def _layout(cls, batch: int, lattice: Lattice, entries: int, most: int | None = None) -> tuple[int, int]:
        """A few large configurations are cut into as few tiles as leave no lane spare."""
        if batch <= WARP // 2 and lattice.links >= field.LARGE and entries in (lattice.links, lattice.sites):
            most = most or WARP // math.gcd(batch, WARP)
        return WARP, tiled(lattice, most or 1).width

    @classmethod
    def _holding(cls, data: Tensor, group: Group, lattice: Lattice, batch: int, span: int) -> "WarpField":
        about = data, group, lattice, batch
        return TiledWarpField(*about, span) if span > 1 else WarpField(*about)

    def _states(self, rng: torch.Generator | None, each: int | None = None, *count: int) -> Tensor:
        shape = len(self.data) * (each or self._streams), *count, 4, WARP
        words = self.data.new_empty(shape, dtype=torch.int32)
        return words if rng is None else words.random_(-(2**31), 2**31, generator=rng)

    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        return self._make(gathering.move, self, step, self._factor(factor), float(SHORT_STEP), self._phase)


@table
def _numbering(tiling: Tiling, per_site: int) -> tuple[np.ndarray, np.ndarray]:
    """`members`, also for the lanes that are left over, and `places`."""
    lanes = np.arange(tiling.width) % tiling.tiles
    return members(tiling, per_site)[:, lanes].astype(np.int64), places(tiling, per_site).astype(np.int64)


@cache
def _in_warps(lattice: Lattice, span: int) -> Tiling:
    return replace(tiled(lattice, span), in_warps=True)


@dataclass(frozen=True, eq=False)
class TiledWarpField(WarpField, TiledField):
    """The tiles of a configuration are `span` neighbouring lanes, so a block may hold several."""

    span: int

    @property
    def _span(self) -> int:
        return self.span

    @property
    def _tiling(self) -> Tiling:
        return _in_warps(self.lattice, self.span)

    def _with(self, data: Tensor) -> Self:
        return replace(self, data=data)

    def chequered(self) -> LaneField:
        """In fewer tiles if that helps. Without any, one configuration would take the memory of 32."""
        span = self.span
        while span > 1 and not tiled(self.lattice, span).is_chequered:
            span //= 2
        return self if span == self.span else self._of(self.matrices(), self.group, self.lattice, span)

    def take(self, index: np.ndarray, lattice: Lattice | None = None) -> Self:
        """By torch alone. The CPU's kernel has to tell the host whether the index is a shift."""
        lattice, chosen = lattice or self.lattice, on_device(index, self.device)
        if lattice != self.lattice or self._layout(self.batch, lattice, len(index)) != (WARP, self.span):
            return self._of(self.matrices()[:, :, chosen], self.group, lattice)
        wanted = on_device(_numbering(self._tiling, len(index) // lattice.sites)[0], self.device)
        where = on_device(_numbering(self._tiling, self._entries // lattice.sites)[1], self.device)
        found = where[chosen[wanted]]
        entries = self.data.unflatten(4, (-1, self.span))[:, :, found & CELL, :, :, found >> TURN]
        return self._with(entries.permute(2, 3, 0, 4, 5, 1).flatten(4).contiguous())

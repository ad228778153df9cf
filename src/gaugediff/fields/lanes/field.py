"""Fields of the numba backend: float32 (blocks, channels, links, 2 N^2, lanes)."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import on_device
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import Group
from gaugediff.fields.lanes.compiler.cache import vector_width
from gaugediff.fields.lanes.compiler.launch import Array
from gaugediff.fields.lanes.compiler.tracing import cell_dtype
from gaugediff.fields.lanes.compiler.values import Phase
from gaugediff.fields.lanes.fused.shared import FUSED
from gaugediff.fields.lanes.kernels import basic
from gaugediff.fields.lanes.kernels.basic import Algebra, Dot, Product, Scale, adjoint_field
from gaugediff.fields.lanes.kernels.operation import refuse_gradients
from gaugediff.fields.lanes.kernels.packing import Pack, Unpack
from gaugediff.fields.lanes.kernels.plaquettes import Staples
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.arrays import empty, rows, to_lanes
from gaugediff.fields.lanes.layout.targets import target_of
from gaugediff.fields.lanes.layout.tasks import STREAM, chunks, tasks_in, tasks_of
from gaugediff.fields.lanes.layout.tiling import CELL, TURN, Tiling, members, places, tiled, turns
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.matrices import SHORT_STEP, matmul, norm2
from gaugediff.fields.transforms import is_traced

SMALL, LARGE = 1 << 10, 1 << 14  # links from which it pays to cut for eight or more lanes, and for any
_GAIN = 1.1  # that tiles must promise, since some operations are not fused for them


@cache
def _layout(batch: int, lattice: Lattice, entries: int) -> tuple[int, bool]:
    """The number of lanes, and whether they hold tiles. Fields that can meet thus have the same layout."""
    width = vector_width()
    tiling = tiled(lattice, width)
    is_large = lattice.links >= LARGE or (lattice.links >= SMALL and tiling.width >= 8)
    pays = _GAIN * batch * tiling.cost <= chunks(batch, width)
    if is_large and pays and entries in (lattice.links, lattice.sites):
        return tiling.width, True
    return 1 if batch <= 2 and lattice.links >= 4 * LARGE else width, False


@lru_cache(64)
def _state_order(shape: tuple[int, ...], blocks: int, width: int) -> Tensor:
    """Takes words (each, ..., filled lanes, 4) to (blocks each, ..., 4, lanes)."""
    lanes = np.arange(math.prod(shape)).reshape(shape).take(np.arange(blocks * width), -2, mode="clip")
    order = np.moveaxis(lanes.reshape(*shape[:-2], blocks, width, 4), -3, 0).swapaxes(-1, -2)
    return torch.from_numpy(order.reshape(-1, *order.shape[2:]).copy())


class LaneField(Field):
    """One configuration in each lane."""

    fused: ClassVar[Mapping[str, Callable[..., Any]]] = FUSED

    @classmethod
    def of(cls, links: Tensor, group: Group) -> Self:
        lattice = Lattice.of(links)
        return cls._of(links.reshape(len(links), 1, lattice.links, *links.shape[-2:]), group, lattice)

    @classmethod
    def _of(cls, matrices: Tensor, group: Group, lattice: Lattice, most: int | None = None) -> Self:
        """From (B, channels, entries, N, N), in the usual layout or in at `most` so many tiles."""
        heap.keep_freed_memory()
        heap.make_room(matrices.nbytes)
        plain = torch.view_as_real(matrices.to(torch.complex64).resolve_conj()).flatten(3)
        batch = len(matrices)
        width, span = cls._layout(batch, lattice, plain.shape[2], most)
        plain = tiled(lattice, span).cut(plain) if span > 1 else plain
        data = Pack.run(plain.reshape(len(plain), -1), width, True).view(-1, *plain.shape[1:], width)
        return cast(Self, cls._holding(data, group, lattice, batch, span))

    @classmethod
    def _layout(cls, batch: int, lattice: Lattice, entries: int, most: int | None = None) -> tuple[int, int]:
        """The lanes of a block, and those of one configuration."""
        width, cut = _layout(batch, lattice, 0 if most else entries)
        width, cut = (tiled(lattice, most).width, True) if most and most > 1 else (width, cut)
        return width, width if cut else 1

    @classmethod
    def _holding(cls, data: Tensor, group: Group, lattice: Lattice, batch: int, span: int) -> "LaneField":
        return (TiledField if span > 1 else LaneField)(data, group, lattice, batch)

    @classmethod
    def padded(cls, lattice: Lattice, batch: int) -> float:
        width, span = cls._layout(batch, lattice, lattice.links)
        return width * chunks(batch * span, width) / tiled(lattice, span).tiles

    def _plain(self, packed: Tensor) -> Tensor:
        """(blocks, channels, cells, size, lanes) -> (B, channels, entries, size)."""
        return self._from_lanes(packed).view(-1, *packed.shape[1:4])

    def matrices(self) -> Tensor:
        return torch.view_as_complex(self._plain(self.data).unflatten(3, (self.group.n, self.group.n, 2)))

    def with_matrices(self, matrices: Tensor) -> Self:
        return self._of(matrices, self._group_of(matrices), self.lattice)

    def whole(self) -> "LaneField":
        """For kernels that know no tiles."""
        return self

    def thickened(self, least: int) -> "LaneField":
        """In fewer tiles or none, if these are thinner than `least` sites."""
        return self

    def chequered(self) -> "LaneField":
        """In tiles that suit the Dirac operator, or in none."""
        return self if self._tiling.is_chequered else self.whole()

    def _keeps_layout(self, lattice: Lattice, entries: int) -> bool:
        """Whether such a field has these lanes, and no tiles."""
        return self._layout(self.batch, lattice, entries) == (self._width, 1)

    def take(self, index: np.ndarray, lattice: Lattice | None = None) -> Self:
        if self._keeps_layout(lattice or self.lattice, len(index)):
            return super().take(index, lattice)
        return self._of(
            self.matrices()[:, :, on_device(index, self.device)], self.group, lattice or self.lattice
        )

    def join(self, others: Sequence[Self], axis: str) -> Self:
        fields = self, *others
        if axis == "channels":
            if self.data.nbytes < heap.LARGE or is_traced(*(x.data for x in fields)):
                return super().join(others, axis)
            out = empty(self.data, len(self.data), sum(x.channels for x in fields), *self.data.shape[2:])
            return self._with(torch.cat([x.data for x in fields], 1, out=out))
        entries = sum(field._entries for field in fields)
        if all(self._keeps_layout(self.lattice, n) for n in (entries, *(f._entries for f in fields))):
            return super().join(others, axis)
        return self.with_matrices(torch.cat([field.matrices() for field in fields], 2))

    @property
    def _tiling(self) -> Tiling:
        return tiled(self.lattice, 1)

    @property
    def _filled(self) -> int:
        """The lanes of all blocks that are not spare."""
        return self.batch

    def _by_configuration(self, sums: Tensor) -> Tensor:
        return sums

    @property
    def _width(self) -> int:
        return self.data.shape[-1]

    @property
    def _phase(self) -> Phase:
        return None if self.group.special else True

    def _require_each(self, values: Tensor, *shape: int) -> None:
        if values.shape != (self.batch, *shape):  # kernels check no bounds
            raise ValueError(f"expected values of shape {(self.batch, *shape)}, got {tuple(values.shape)}")

    def _for_each(self, values: Tensor, *shape: int) -> Tensor:
        """One row for each lane that is filled."""
        self._require_each(values, *shape)
        return values

    def _from_lanes(self, packed: Tensor) -> Tensor:
        return Unpack.run(packed.reshape(len(packed), -1, self._width), self._filled)

    def _scaled(self, factor: Tensor) -> Self:
        return self._with(Scale.run(self.data, self._for_each(factor), True))

    def _factor(self, factor: Factor) -> Array:
        if not isinstance(factor, Tensor):
            return target_of(self.data).uniform_lanes(self.data, factor)
        refuse_gradients(factor)
        return to_lanes(self._for_each(factor), self._width)

    @property
    def _streams(self) -> int:
        return tasks_in(self.data, self.data.shape[2], STREAM)

    def _states(self, rng: torch.Generator | None, each: int | None = None, *count: int) -> Tensor:
        """The states (blocks each, *count) of generators, or any without `rng`. `each` is else `_streams`."""
        shape = each or self._streams, *count, self._filled, 4
        words = torch.randint(-(2**31), 2**31, shape, generator=rng or torch.Generator(), dtype=torch.int32)
        return words.take(_state_order(shape, len(self.data), self._width))

    def _require_alike(self, *others: Any) -> None:
        shapes = {value.data.shape for value in (self, *others) if isinstance(value, Field)}
        if self.channels != 1 or len(shapes) > 1:  # kernels check no bounds
            raise ValueError(f"this operation takes single-channel fields of one shape, got {shapes}")

    def _require_constant(self, *others: Any) -> None:
        """One channel and this shape, and no gradient wanted: for the `others`, or without any for this."""
        self._require_alike(*others)
        refuse_gradients(*(value.data for value in others or [self] if isinstance(value, Field)))

    def _operands(self, *arguments: Any) -> list[Any]:
        """For a kernel of single-channel fields that has no backward pass."""
        self._require_constant(*arguments)
        return [rows(value.data) if isinstance(value, Field) else value for value in arguments]

    def _empty(self) -> Self:
        return self._with(empty(self.data))

    def _make(self, kernel: Callable[..., None], *arguments: Any, tasks: int | None = None) -> Self:
        """A new field, which the kernel fills as its first argument. Its default tasks are `tasks_of`."""
        out = self._empty()
        kernel(tasks or tasks_of(self.data), *self._operands(out, *arguments))
        return out

    def _with_broadcast(self, other: Self) -> Sequence[Tensor]:
        pair = self.data, other.data
        return pair if self.data.shape == other.data.shape else torch.broadcast_tensors(*pair)

    # Torch does the arithmetic, but on a CPU `heap` provides the memory for large results.

    def plus(self, other: Self, factor: float) -> Self:
        a, b = self.data, other.data
        return self._with(torch.add(a, b, alpha=factor, out=target_of(a).room_for(a, b)))

    def __add__(self, other: Self) -> Self:
        return self.plus(other, 1)

    def __sub__(self, other: Self) -> Self:
        return self.plus(other, -1)

    def __mul__(self, factor: Factor) -> Self:
        if isinstance(factor, Tensor):
            return self._scaled(factor)
        return self._with(
            torch.mul(self.data, factor, out=target_of(self.data).room_for(self.data, self.data))
        )

    __rmul__ = __mul__

    def product(self, other: Self, adjoint_left: bool = False, adjoint_right: bool = False) -> Self:
        return self._with(Product.run(*self._with_broadcast(other), adjoint_left, adjoint_right))

    def adjoint(self) -> Self:
        return self._with(adjoint_field(self.data))

    def algebra(self) -> Self:
        return self._with(Algebra.run(self.data, self._phase))

    def traces(self) -> Tensor:
        diagonal = self.data.unflatten(3, (-1, 2))[:, :, :, :: self.group.n + 1]
        return torch.view_as_complex(self._plain(diagonal.sum(3)).view(self.batch, -1, 2))

    def dot(self, other: Self) -> Tensor:
        return self._by_configuration(Dot.run(*self._with_broadcast(other), self._filled))

    def staples(self) -> Self:
        self._charge()
        return self._with(Staples.run(self.data, self._tiling))

    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        flag = np.zeros(1, cell_dtype(np.dtype(np.float32), 1, self._width))
        moved = self._make(basic.move, self, step, self._factor(factor), flag, float(SHORT_STEP), self._phase)
        if not any(flag.tobytes()):
            return moved
        steps = (step * factor).matrices()  # so many squarings would leave the group
        careful = matmul(self.group.exp(steps), self.matrices())
        return self.with_matrices(careful.where(norm2(steps) > SHORT_STEP**2, moved.matrices()))

    def where(self, keep: Tensor, other: Self) -> Self:
        return self._make(basic.choose, self, other, self._factor(keep))

    def project(self) -> Self:
        return self._make(basic.project_group, self, self._phase)

    def reunitarise(self) -> Self:
        return self._make(basic.orthonormalise, self, self._phase)

    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        states = self._states(rng)
        return self._make(basic.gaussian, states, self._factor(factor), self._phase, tasks=len(states))

    def haar(self, rng: torch.Generator) -> Self:
        states = self._states(rng)
        return self._make(basic.haar, states, self._phase, tasks=len(states))


class TiledField(LaneField):
    """One configuration in each block, and one of its tiles in each lane."""

    @property
    def _span(self) -> int:
        """The lanes of one configuration."""
        return self._width

    @property
    def _tiling(self) -> Tiling:
        return tiled(self.lattice, self._span)

    @property
    def _filled(self) -> int:
        return self.batch * self._span

    @property
    def _entries(self) -> int:
        return self.data.shape[2] * self._tiling.tiles

    def _by_configuration(self, sums: Tensor) -> Tensor:
        return sums.unflatten(0, (self.batch, -1))[:, : self._tiling.tiles].sum(1)

    def _for_each(self, values: Tensor, *shape: int) -> Tensor:
        return super()._for_each(values, *shape).repeat_interleave(self._span, 0)

    def _plain(self, packed: Tensor) -> Tensor:
        tiles = super()._plain(packed)
        heap.make_room(2 * tiles.nbytes)  # and for what the caller does with it
        return self._tiling.glue(tiles)

    def whole(self) -> LaneField:
        return self._of(self.matrices(), self.group, self.lattice, 1)

    def thickened(self, least: int) -> LaneField:
        tiling = self._tiling
        while min(tiling.thicknesses, default=least) < least:
            tiling = tiled(self.lattice, tiling.width // 2)
        if tiling == self._tiling:
            return self
        most = tiling.width if tiling.tiles > self.batch else 1
        return self._of(self.matrices(), self.group, self.lattice, most)

    def take(self, index: np.ndarray, lattice: Lattice | None = None) -> Self:
        tiling, sites, lattice = self._tiling, self.lattice.sites, lattice or self.lattice
        where = places(tiling, per_site := self._entries // sites)
        if lattice == self.lattice and len(index) in (lattice.links, sites) and not self.data.requires_grad:
            wanted, misses = members(tiling, len(index) // sites), np.zeros(1, np.int64)
            out = heap.empty(self.batch, self.channels, len(wanted), *self.data.shape[3:])
            walk = (
                np.ascontiguousarray(index, np.int64),
                wanted,
                members(tiling, per_site),
                where,
                turns(tiling),
            )
            basic.shift(tasks_of(out), rows(out), misses, rows(self.data), *walk)
            if not misses[0]:
                return self._with(out)
        found = torch.from_numpy(where[index].astype(np.int64))
        entries = self.data.transpose(3, 4)[:, :, found & CELL, found >> TURN].contiguous()
        n = self.group.n
        return self._of(torch.view_as_complex(entries.unflatten(3, (n, n, 2))), self.group, lattice)

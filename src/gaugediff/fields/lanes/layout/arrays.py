"""Arrays of cells for kernels: views of fields, numbers for each configuration, sums and scratch space."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import Array, cells
from gaugediff.fields.lanes.layout.targets import Numbers, target_of


def empty(like: Tensor, *shape: int) -> Tensor:
    """Uninitialised, in the memory of a field's data, and by default in its shape."""
    return target_of(like).empty(like, *(shape or like.shape))


def copied(data: Tensor) -> Tensor:
    """Contiguous and differentiable."""
    return empty(data).copy_(data)


def rows(field: Tensor) -> Array:
    """The cells of (blocks, channels, ...), with one row for each channel of each block."""
    blocks, channels, *rest = (array := cells(field)).shape
    return array.reshape(blocks * channels, *rest)


def to_lanes(values: Tensor, width: int, pad: bool = True) -> Array:
    """`Target.to_lanes`, for a few numbers."""
    return target_of(width).to_lanes(values, width, pad)


def from_lanes(lanes: Numbers, batch: int) -> Tensor:
    """(blocks, entries, lanes) -> (B, entries)."""
    plain = lanes.swapaxes(1, 2).reshape(-1, lanes.shape[1])[:batch]
    return plain if isinstance(plain, Tensor) else torch.from_numpy(plain)


class Sums:
    """A `cells` array of doubles, with `terms` for each task to add to."""

    def __init__(self, field: Tensor, tasks: int, *terms: int) -> None:
        blocks, *_, width = field.shape
        self._numbers = target_of(width).zeros(field, blocks, tasks // blocks, math.prod(terms), width)
        self.cells = cells(self._numbers.reshape(tasks, *terms, 1, width))

    def totals(self, batch: int) -> Tensor:
        """(B, terms)."""
        return from_lanes(self._numbers.sum(1), batch)


def room(width: int, shapes: Sequence[Sequence[int]]) -> int:
    """The numbers in arrays of cells, where the last entry of each shape is the size of a cell."""
    return width * sum(map(math.prod, shapes))


def allocate(like: Tensor, shapes: Sequence[Sequence[int]]) -> tuple[Tensor, list[Array]]:
    """One tensor, and in it an array of cells for each shape, with the lanes of a field's data."""
    memory = empty(like, room(like.shape[-1], shapes))
    return memory, carve(memory, like.shape[-1], shapes)


def carve(memory: Tensor, width: int, shapes: Sequence[Sequence[int]]) -> list[Array]:
    """The arrays of `allocate` again, from its tensor."""
    numbers, arrays, start = target_of(width).numbers(memory), [], 0
    for shape in shapes:
        end = start + width * math.prod(shape)
        arrays.append(cells(numbers[start:end].reshape(*shape, width)))
        start = end
    return arrays

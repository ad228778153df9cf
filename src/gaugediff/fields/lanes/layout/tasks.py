"""Chunks of a row of links, as tasks. Their sizes are fixed, so that no result depends on the threads."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.lowering import inlined, on_warps
from gaugediff.fields.lanes.layout.targets import target_of, warp_size

CHUNK = 64  # links of a CPU's task
LAYER_CHUNK = 256  # in a layer, whose tasks each need scratch space
STREAM = 1024  # links that share a random generator
ROW = 1 << 30  # for a kernel that sums over a row in single precision, in one task if it can
_LINKS = (1 << 31) - 1  # more than a row has, which tells LLVM that a count of them cannot overflow


def chunks(count: int, size: int = CHUNK) -> int:
    return -(-count // size)


@inlined
def _split(number: int, each: int) -> tuple[int, int]:
    """`divmod`. An index that LLVM knows not to be negative needs no code to count from the end."""
    return max(0, number // each), max(0, number % each)


@inlined
def chunk(task: int, count: int, size: int) -> tuple[int, Any]:
    """In a kernel: the row of a task, and its range of the `count` entries."""
    row, number = _split(task, (count + size - 1) // size)
    start = number * size & _LINKS
    return row, range(start, start + max(0, min(size, count - start)))


@on_warps(chunk)
def _chunk_of_warp(task: int, count: int, size: int) -> tuple[int, Any]:
    each = warp_size(count, size)
    row, number = _split(task, max(1, (count + each - 1) // each))
    start = number * each & _LINKS
    return row, range(start, start + (1 if each == 1 else min(each, count - start)))


@inlined
def part(task: int, starts: Any) -> tuple[int, Any]:
    """The same for parts that begin at `starts`, the last of which is the end."""
    row, number = _split(task, len(starts) - 1)
    return row, range(max(0, starts[number]), starts[number + 1])


def tasks_in(lanes: Any, count: int, size: int = CHUNK) -> int:
    """Those of `chunk` for one row, on the `target_of` the `lanes`."""
    return chunks(count, target_of(lanes).task_size(count, size))


def tasks_of(field: Tensor) -> int:
    blocks, channels, links, _, width = field.shape
    return blocks * channels * tasks_in(width, links)

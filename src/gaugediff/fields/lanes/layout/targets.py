"""What differs between a CPU and a GPU outside the compiler: memory, the size of tasks, and a few kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import on_device, table
from gaugediff.fields.lanes.compiler.device_array import DeviceArray
from gaugediff.fields.lanes.compiler.launch import Array, cells
from gaugediff.fields.lanes.compiler.lowering import Function, inlined
from gaugediff.fields.lanes.compiler.tracing import WARP, cell_dtype
from gaugediff.fields.lanes.layout import heap

Numbers = Any
"""A few of them: a NumPy array on a CPU, which handles that faster, and a tensor on a GPU."""
_SHORT, _LONG = 128, 1024  # links in a CPU's task


class Target(ABC):
    """Where the kernels run. `like` is a field's data, which gives the device and the number of lanes."""

    def __init__(self) -> None:
        self.versions: dict[Callable[..., Any], Any] = {}

    def replaces(self, original: Callable[..., Any]) -> Callable[[Function], Function]:
        """Decorator: this target's version of a function that is marked `by_target`."""
        return lambda function: self.versions.setdefault(original, function)

    @abstractmethod
    def task_size(self, count: int, size: int) -> int:
        """How many of a row's `count` entries a task takes, where a kernel asks for `size`."""

    @abstractmethod
    def empty(self, like: Tensor, *shape: int) -> Tensor:
        """Uninitialised float32."""

    @abstractmethod
    def room_for(self, first: Tensor, second: Tensor) -> Tensor | None:
        """The `out` of an elementwise operation of torch, or None to let it allocate."""

    @abstractmethod
    def zeros(self, like: Tensor, *shape: int) -> Numbers:
        """In double precision."""

    @abstractmethod
    def numbers(self, tensor: Tensor) -> Numbers:
        """Its values, in the same memory."""

    @abstractmethod
    def to_lanes(self, values: Tensor, width: int, pad: bool) -> Array:
        """Real (B, ...) -> cells (blocks, ...). Spare lanes repeat the last one if `pad`, else are 0."""

    @abstractmethod
    def uniform_lanes(self, like: Tensor, value: float) -> Array:
        """`to_lanes` of one number for all."""


class Vectors(Target):
    """A lane is an element of a CPU's vector, and a task is a loop over links."""

    def task_size(self, count: int, size: int) -> int:
        return size

    def empty(self, like: Tensor, *shape: int) -> Tensor:
        return heap.empty(*shape)

    def room_for(self, first: Tensor, second: Tensor) -> Tensor | None:
        return heap.room_for(first, second)

    def zeros(self, like: Tensor, *shape: int) -> Numbers:
        return np.zeros(shape)

    def numbers(self, tensor: Tensor) -> Numbers:
        return tensor.numpy()

    def to_lanes(self, values: Tensor, width: int, pad: bool) -> Array:
        array = np.asarray(values.numpy(force=True), np.float32)
        if spare := -len(array) % width:
            last = array[-1:] if pad else np.zeros_like(array[:1])
            array = np.concatenate([array, last.repeat(spare, 0)])
        lanes = array.reshape(len(array) // width, width, -1).transpose(0, 2, 1).copy()
        return np.ndarray((len(lanes), *array.shape[1:]), cell_dtype(lanes.dtype, 1, width), lanes)

    def uniform_lanes(self, like: Tensor, value: float) -> Array:
        return cells(np.full((len(like), 1, like.shape[-1]), value, np.float32))


@inlined
def warp_size(count: int, size: int) -> int:
    """One link for each warp. Where a CPU's tasks are long, each has its own generator, scratch space or
    gradients of weights, so their number is limited to what fills a GPU."""
    return 1 if size <= _SHORT else (count - 1) // (2048 if size <= _LONG else 256) + 1


@table
def _padded(batch: int) -> np.ndarray:
    return np.arange(batch + -batch % WARP).clip(max=batch - 1)


class Warps(Target):
    """A lane is a thread, and a task is a warp. For tensors on the CPU, the GPU is emulated."""

    def task_size(self, count: int, size: int) -> int:
        return warp_size(count, size)

    def empty(self, like: Tensor, *shape: int) -> Tensor:
        tensor = torch.empty(shape, dtype=torch.float32, device=like.device)
        return (
            tensor.fill_(torch.nan) if like.is_cpu else tensor
        )  # the emulation shows what is left unwritten

    def room_for(self, first: Tensor, second: Tensor) -> None:
        return None

    def zeros(self, like: Tensor, *shape: int) -> Numbers:
        return like.new_zeros(shape, dtype=torch.float64)

    def numbers(self, tensor: Tensor) -> Numbers:
        return tensor

    def to_lanes(self, values: Tensor, width: int, pad: bool) -> Array:
        batch, plain = len(values), values.detach()
        if batch % WARP:
            plain = plain.index_select(0, on_device(_padded(batch), plain.device))
            if not pad:
                plain[batch:].zero_()
        blocks = plain.unflatten(0, (-1, WARP)).movedim(1, -1).unsqueeze(-2)
        return cells(blocks.to(torch.float32, copy=True, memory_format=torch.contiguous_format))

    def uniform_lanes(self, like: Tensor, value: float) -> Array:
        return cells(like.new_full((len(like), 1, WARP), value))


VECTORS, WARPS = Vectors(), Warps()


def target_of(lanes: Tensor | Array | int) -> Target:
    """That of a field's data, of an array of cells, or of a number of lanes."""
    width = lanes.shape[-1] if isinstance(lanes, Tensor) else lanes if type(lanes) is int else None
    return WARPS if width == WARP or type(lanes) is DeviceArray else VECTORS


def by_target(function: Function) -> Function:
    """Decorator: the target of the first argument may have a version of its own."""

    @wraps(function)
    def chosen(first: Any, *others: Any) -> Any:
        return target_of(first).versions.get(chosen, function)(first, *others)

    return cast(Function, chosen)

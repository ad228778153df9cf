"""Compiles a kernel for its arguments, and writes them into a frame that `threads` can run."""

from array import array
from collections.abc import Callable, Sequence
from ctypes import c_int64
from struct import Struct
from typing import Any

import numba
import numpy as np
import torch
from numba import types
from torch import Tensor

from gaugediff.fields.lanes.compiler import warps
from gaugediff.fields.lanes.compiler.building import address_of
from gaugediff.fields.lanes.compiler.device_array import DeviceArray
from gaugediff.fields.lanes.compiler.lowering import Fixed, scalar_kind
from gaugediff.fields.lanes.compiler.threads import Call, run_frames
from gaugediff.fields.lanes.compiler.tracing import WARP, cell_dtype

Array = Any
"""In a kernel: a NumPy array, of cells or of numbers. Outside one, for a GPU it is a `DeviceArray`."""
_DATA = object.__basicsize__  # where NumPy's C interface has an array's address; `.ctypes` is far slower
_word_at = c_int64.from_address


def _kind(argument: Any) -> tuple[types.Type, str]:
    """Its type in the kernel, and the format of its words in a frame."""
    if type(argument) is np.ndarray:
        layout = "C" if argument.flags.c_contiguous else "A"
        return types.Array(
            numba.from_dtype(argument.dtype), argument.ndim, layout
        ), f"{1 + 2 * argument.ndim}q"
    return scalar_kind(argument)


def cells(numbers: Tensor | np.ndarray) -> Array:
    """View (..., size, width) as an array (...) of cells. Those as wide as a warp are for a GPU's kernels."""
    if not isinstance(numbers, np.ndarray):
        tensor = (numbers.detach() if numbers.requires_grad else numbers).contiguous()
        if tensor.shape[-1] == WARP:
            return DeviceArray(tensor, True)
        numbers = tensor.numpy()
    return np.ndarray(numbers.shape[:-2], cell_dtype(numbers.dtype, *numbers.shape[-2:]), numbers)


def numbers_of(array: Array) -> Tensor:
    """The inverse of `cells`."""
    return array.tensor if type(array) is DeviceArray else torch.from_numpy(array[array.dtype.names[0]])


class Kernel:
    """Decorator: `f(tasks, *arguments)` runs `body(task, *arguments)` for each task.

    Tensors arrive as arrays of cells; one that is written to must be contiguous. A body cannot raise.
    The first argument decides whether it runs on torch's threads, or on a GPU's warps.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self._body = body
        self._known: dict[tuple[Any, ...], tuple[int, Struct]] = {}

    def __call__(self, tasks: int, *arguments: Any) -> None:
        call = self.bind(tasks, *arguments)
        call.start(array("q", [call.frame]), 0)

    def _compile(self, arguments: Sequence[Any]) -> tuple[int, Struct]:
        kinds, formats = zip(*map(_kind, arguments), strict=True)
        return address_of(self._body, kinds), Struct("2q" + "".join(formats))

    def bind(self, tasks: int, *given: Any) -> Call:
        """The call with its arguments prepared, for `threads.run`."""
        arguments = [cells(value) if isinstance(value, Tensor) else value for value in given]
        if type(arguments[0]) is DeviceArray:
            return warps.bind(self._body, tasks, arguments)
        key: list[Any] = []
        words: list[Any] = []
        for value in arguments:
            if (kind := type(value)) is np.ndarray:
                key += value.dtype, value.ndim, value.flags.c_contiguous
                words += _word_at(id(value) + _DATA).value, *value.shape, *value.strides
            else:
                key.append(value if kind is Fixed else kind)
                words.append(0 if value is None else value)
        if (known := self._known.get(found := tuple(key))) is None:
            known = self._known[found] = self._compile(arguments)
        entry, frame = known
        return Call(array("q", frame.pack(entry, tasks, *words)), arguments, run_frames)

"""NumPy's arrays and numbers as arguments of the public functions."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

from gaugediff.problems import InputError
from gaugediff.values import scalar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DTYPES = {np.dtype(np.complex64): torch.complex64, np.dtype(np.complex128): torch.complex128}


def as_tensor(value: Any) -> Any:
    """A NumPy array as a tensor, which shares its memory where torch can. Else `value` itself."""
    if not isinstance(value, np.ndarray):
        return value
    # Torch takes neither another byte order nor negative strides, and warns of read-only memory.
    array = np.require(value, value.dtype.newbyteorder("="), ("C", "W", "E"))
    try:
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    except TypeError:
        raise InputError(f"torch has no tensors of NumPy's type {value.dtype}") from None


def _argument(value: Any) -> Any:
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.number)):
        return _DTYPES.get(np.dtype(value), value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "UO":  # names, or functions
        return value.tolist()
    return as_tensor(scalar(value))


def takes_arrays(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorator: NumPy's arrays arrive as tensors, and arrays or tensors without axes as Python's numbers."""

    @functools.wraps(function)
    def converting(*arguments: Any, **options: Any) -> Result:
        return function(*map(_argument, arguments), **{key: _argument(x) for key, x in options.items()})

    return converting

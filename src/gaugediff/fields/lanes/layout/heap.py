"""Memory for fields. It stays in the process when freed, because faulting it in costs more than a kernel.

glibc's heap is the pool. Torch asks it for aligned blocks, which do not fit the holes left by their like, so
that it grows to thrice what is in use. Large fields therefore take plain blocks, and align themselves.
"""

import contextlib
import ctypes
import math
import sys
from functools import cache

import numpy as np
import torch
from torch import Tensor

LARGE = 1 << 20  # bytes
_GIANT = 1 << 30
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            getattr(ctypes.CDLL("libc.so.6"), name)(*arguments)


@cache
def keep_freed_memory() -> None:
    _call_glibc("mallopt", _TRIM_THRESHOLD, (1 << 31) - 1)
    _call_glibc("mallopt", _MMAP_MAX, 0)


def floats(*shape: int) -> Tensor:
    """Aligned and uninitialised. They are NumPy's, which asks for huge pages, and those fault in faster."""
    block = np.empty(math.prod(shape) + 16, np.float32)
    if block.nbytes >= _GIANT:  # a field may have split the hole of the last one, which would lie idle
        _call_glibc("malloc_trim", 0)
    return torch.from_numpy(np.ndarray(shape, np.float32, block, -block.ctypes.data % 64))


def empty(*shape: int) -> Tensor:
    """A field's float32 data. For a small one, torch is faster than `floats`."""
    if 4 * math.prod(shape) >= LARGE:
        return floats(*shape)
    return torch.empty(shape, dtype=torch.float32, device="cpu")


def room_for(first: Tensor, second: Tensor) -> Tensor | None:
    """The `out` of an elementwise operation of torch, or None to let it allocate."""
    if first.nbytes < LARGE or first.shape != second.shape or first.requires_grad or second.requires_grad:
        return None
    return floats(*first.shape)

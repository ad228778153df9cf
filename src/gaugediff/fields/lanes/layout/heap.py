"""Memory for fields. It stays in the process when freed, because faulting it in costs more than a kernel.

glibc's heap is the pool. Torch asks it for aligned blocks, which do not fit the holes left by their like, so
that it grows to thrice what is in use. Large fields therefore take plain blocks, and align themselves. Small
blocks still split the holes, so idle memory is handed back whenever the process would outgrow its need.
"""

import contextlib
import ctypes
import math
import platform
from functools import cache
from mmap import PAGESIZE
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

LARGE = 1 << 20  # bytes
_WATCHED = 1 << 26
_SLACK, _OTHERS = 1.05, 3 << 26  # the process may hold this multiple of its most bytes in use, plus these
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4


class _Totals(ctypes.Structure):
    _fields_ = (("before", ctypes.c_size_t * 7), ("used", ctypes.c_size_t), ("after", ctypes.c_size_t * 2))


class _Glibc:
    def __init__(self) -> None:
        self.library, self.most = ctypes.CDLL("libc.so.6"), 0

    def absent(self, block: np.ndarray) -> int:
        """Its bytes that the operating system has yet to provide."""
        start, pages = -(-block.ctypes.data // PAGESIZE), np.zeros(block.nbytes // PAGESIZE - 1, np.uint8)
        place, length = ctypes.c_void_p(start * PAGESIZE), ctypes.c_size_t(len(pages) * PAGESIZE)
        self.library.mincore(place, length, ctypes.c_void_p(pages.ctypes.data))
        return PAGESIZE * (len(pages) - int(np.count_nonzero(pages & 1)))

    def make_room(self, size: int) -> None:
        with contextlib.suppress(OSError, AttributeError):  # mallinfo2 came with glibc 2.33
            self.library.mallinfo2.restype = _Totals
            self.most = max(self.most, self.library.mallinfo2().used)
            _, resident, shared, *_ = map(int, Path("/proc/self/statm").read_text().split())
            if (resident - shared) * PAGESIZE + size <= _SLACK * self.most + _OTHERS:
                return
        self.library.malloc_trim(0)


@cache
def _glibc() -> _Glibc | None:
    return _Glibc() if platform.libc_ver()[0] == "glibc" else None


@cache
def keep_freed_memory() -> None:
    if glibc := _glibc():
        glibc.library.mallopt(_TRIM_THRESHOLD, (1 << 31) - 1)
        glibc.library.mallopt(_MMAP_MAX, 0)


def make_room(size: int) -> None:
    """For so many bytes that torch is about to allocate. They may well fit a hole, so few are watched."""
    if size >= 4 * _WATCHED and (glibc := _glibc()):
        glibc.make_room(size)


def floats(*shape: int) -> Tensor:
    """Aligned and uninitialised. They are NumPy's, which asks for huge pages, and those fault in faster."""
    count = math.prod(shape)
    # With glibc's four words, the spare room is in proportion, so two fields fit the hole of two channels.
    block = np.empty(count + max(16, (count >> 13) - 4), np.float32)
    if block.nbytes >= _WATCHED and (glibc := _glibc()) and (absent := glibc.absent(block)) >= LARGE:
        glibc.make_room(absent)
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

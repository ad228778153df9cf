"""What glibc does with the memory of freed fields."""

import contextlib
import ctypes
import sys
from functools import cache

_HUGE = 1 << 26
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4


def _set(option: int, value: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL("libc.so.6").mallopt(option, value)


@cache
def _keep() -> None:
    """Faulting a field in again costs more than a kernel."""
    _set(_TRIM_THRESHOLD, (1 << 31) - 1)
    _set(_MMAP_MAX, 0)


@cache
def _return_large_blocks() -> None:
    """An aligned block does not fit the hole left by its like, so a heap grows to thrice what is in use."""
    _set(_MMAP_THRESHOLD, _HUGE // 2)
    _set(_MMAP_MAX, 1 << 16)


def expect_fields(size: int) -> None:
    """Of so many bytes. After the first huge one, the process puts memory before speed."""
    _keep()
    if size >= _HUGE:
        _return_large_blocks()

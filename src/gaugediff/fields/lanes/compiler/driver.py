"""The calls of NVIDIA's driver. This is all the code that only a real GPU can run, and it never has."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch


def _call(name: str, *arguments: Any) -> Any:
    """The bindings return a status, and then the result if there is one."""
    from cuda.bindings import driver

    status, *results = getattr(driver, name)(*arguments)
    if status != driver.CUresult.CUDA_SUCCESS:
        error = torch.OutOfMemoryError if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY else RuntimeError
        raise error(f"{name} failed with {status.name}: backend=torch does without the tuned kernels")
    return results[0] if results else None


def version() -> int:
    return _call("cuDriverGetVersion")


@cache
def _context(index: int) -> Any:
    """The primary one, which is torch's too."""
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


@cache
def _function(index: int, ptx: bytes, name: str) -> Any:
    """In the current context, which is that of the device. The driver compiles the PTX, and caches that."""
    return _call("cuModuleGetFunction", _call("cuModuleLoadData", ptx + b"\0"), name.encode())


@contextmanager
def stream_of(device: torch.device) -> Iterator[Callable[..., None]]:
    """Gives a function that puts a kernel into torch's current stream, with a parameter for each word."""
    stream = torch.cuda.current_stream(device).cuda_stream

    def launch(ptx: bytes, name: str, blocks: int, threads: int, words: np.ndarray) -> None:
        pointers = words.ctypes.data + 8 * np.arange(len(words), dtype=np.uint64)
        function = _function(device.index, ptx, name)
        _call("cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, stream, pointers, 0)

    _call("cuCtxPushCurrent", _context(device.index))  # a thread may have none, or that of another GPU
    try:
        yield launch
    finally:
        _call("cuCtxPopCurrent")

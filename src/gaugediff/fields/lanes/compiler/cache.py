"""Compiles functions for this CPU, and keeps their machine code on disk."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import platformdirs
from filelock import FileLock
from llvmlite import binding
from numba import types

_FIELDS = Path(__file__).parents[2]
_SOURCES = (
    "lanes/compiler/**/*.py",
    "lanes/layout/**/*.py",
    "lanes/kernels/**/*.py",
    "lattice.py",
    "spinors.py",
)
_PATIENCE = 60  # seconds to wait for another process, which may have been suspended


def _features() -> str:
    return numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten()


@cache
def vector_width() -> int:
    """Sixteen lanes would take two registers each without AVX-512, and a matrix would no longer fit."""
    return 16 if "+avx512f" in _features() else 8


def sources() -> list[Path]:
    """The files of the kernels, and those that they import from."""
    return sorted(path for pattern in _SOURCES for path in _FIELDS.glob(pattern))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def cache_directory() -> Path | None:
    """Named after the CPU and the `sources`.

    numba itself would miss an edit to a formula in another file, and unlike machines that share a home folder
    could get each other's code.
    """
    content = (
        b"".join(path.read_bytes() for path in sources()) + f"{numba.__version__} {_features()}".encode()
    )
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("gaugediff")
    directory = Path(root) / f"kernels-{cpu}-{_digest(content)}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return None
    return directory


@contextlib.contextmanager
def _in_turn(directory: Path | None, name: str) -> Iterator[None]:
    """One process compiles, and the others then load its result. That only saves work, so a lock may fail."""
    with contextlib.ExitStack() as held:
        if directory is not None:
            with contextlib.suppress(OSError, NotImplementedError):
                held.enter_context(FileLock(directory / f"{name}.lock", _PATIENCE))
        yield


@cache
def compiled(function: Callable[..., Any], signature: tuple[types.Type, ...], **options: bool) -> Any:
    """numba's result for one signature.

    Each signature gets a copy of the function under its own name. Under one name, processes that fill the
    cache side by side can give two signatures the same file or symbol, and then run the wrong code.
    """
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ += "_" + _digest(repr((signature, options)).encode())
    directory, previous = cache_directory(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory or "")  # read once, when the function is decorated
    try:
        dispatcher = numba.njit(
            cache=directory is not None, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
        )(copy)
    finally:
        numba.config.CACHE_DIR = previous
    with _in_turn(directory, copy.__qualname__):
        dispatcher.compile(signature)
    return dispatcher.overloads[signature]

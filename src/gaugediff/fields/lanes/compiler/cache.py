"""Keeps machine code on disk. That only saves time, so no fault of the disk is an error."""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Callable
from functools import cache
from pathlib import Path

import llvmlite
import numba
import platformdirs
from filelock import FileLock
from llvmlite import binding

from gaugediff.fields.lanes.compiler.machine import cpu

_FIELDS = Path(__file__).parents[2]
_SOURCES = (
    "lanes/compiler/**/*.py",
    "lanes/layout/**/*.py",
    "lanes/kernels/**/*.py",
    "lattice.py",
    "spinors.py",
)
_PATIENCE = 60  # seconds to wait for another process, which may have been suspended


@cache
def vector_width() -> int:
    """Sixteen lanes would take two registers each without AVX-512, and a matrix would no longer fit."""
    return 16 if "+avx512f" in cpu()[1] else 8


def sources() -> list[Path]:
    """The files of the kernels, and those that they import from."""
    return sorted(path for pattern in _SOURCES for path in _FIELDS.glob(pattern))


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _version() -> str:
    tools = f"{numba.__version__} {llvmlite.__version__} {binding.get_process_triple()}"
    return digest(b"".join(path.read_bytes() for path in sources()) + tools.encode())


_VERSION = _version()  # of the code that runs, whatever happens to its files later


def cache_directory() -> Path:
    """Named after the `sources`, wherever they lie, and the CPU, since unlike machines share home folders."""
    name, features = cpu()
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("gaugediff")
    return Path(root) / f"kernels-{name}-{digest(f'{_VERSION} {features}'.encode())}"


def _seal(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(f"{file.parent.name}/{file.name}".encode() + code).digest()


def _read(file: Path) -> bytes | None:
    """None unless the file is whole, and was written under its name."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == _seal(file, content[32:]) else None


def _write(file: Path, code: bytes) -> None:
    draft = file.with_suffix(f".{secrets.token_hex(8)}.part")
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(_seal(file, code) + code)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)


def stored(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives. One process calls it, and the others wait and read its result."""
    file = cache_directory() / f"{name}.bin"
    if (code := _read(file)) is not None:
        return code
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):
            file.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(file.with_suffix(".lock"), _PATIENCE))
        if (code := _read(file)) is None:
            _write(file, code := make())
    return code


def overwrite(name: str, content: bytes) -> None:
    """What `stored` gives from now on."""
    with contextlib.suppress(OSError):
        cache_directory().mkdir(parents=True, exist_ok=True)
    _write(cache_directory() / f"{name}.bin", content)

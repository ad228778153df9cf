"""From a kernel's Python to the address of its machine code, by way of the cache."""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from numba import types
from numba.core.compiler_lock import global_compiler_lock

from gaugediff.fields.lanes.compiler import cache, machine
from gaugediff.fields.lanes.compiler.lowering import with_entry
from gaugediff.fields.signals import signals_held

_OURS = set(cache.sources())
_ADDRESSES: dict[tuple[Callable[..., None], str], int] = {}
_BUILDING = threading.RLock()
# A child that is forked while another thread builds would inherit its locks, and never get them.
os.register_at_fork(
    before=_BUILDING.acquire, after_in_parent=_BUILDING.release, after_in_child=_BUILDING.release
)


@contextmanager
def in_llvm() -> Iterator[None]:
    """LLVM serves one thread at a time, and its objects' finalisers would swallow a KeyboardInterrupt."""
    with global_compiler_lock, signals_held():
        collecting = gc.isenabled()
        gc.disable()  # the many small objects of the code would set off scans of all of torch's
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def _compile(body: Callable[..., None], kinds: tuple[types.Type, ...], name: str) -> bytes:
    with in_llvm():
        module = with_entry(body, kinds, name)
    with in_llvm(), module:
        return machine.object_code(module, name)


def _is_ours(body: Callable[..., None]) -> bool:
    """The cache would miss an edit to any other."""
    return Path(body.__code__.co_filename) in _OURS


def name_of(body: Callable[..., None], kinds: tuple[object, ...]) -> str:
    digest = cache.digest(repr((kinds, _is_ours(body) or id(body))).encode())
    return f"{Path(body.__code__.co_filename).stem.strip('<>')}.{body.__name__}.{digest}"


def built(body: Callable[..., None], name: str, make: Callable[[], bytes]) -> bytes:
    with _BUILDING:
        return cache.stored(name, make) if _is_ours(body) else make()


def loaded(body: Callable[..., None], name: str, make: Callable[[], bytes]) -> int:
    """The address of that function in the host's code."""
    with _BUILDING:
        if (body, name) not in _ADDRESSES:
            code = make()
            with in_llvm():
                _ADDRESSES[body, name] = machine.load(code, name)
        return _ADDRESSES[body, name]


def address_of(body: Callable[..., None], kinds: tuple[types.Type, ...]) -> int:
    """Of the `lowering.ENTRY` that runs `body(task, *arguments)`, for arguments of these kinds."""
    name = name_of(body, kinds)
    return loaded(body, name, partial(built, body, name, partial(_compile, body, kinds, name)))

"""The most memory that the tensors of a piece of work take at one time, counted on a small copy of it."""

import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_GIANT = 1 << 26  # bytes
_SCALE = ContextVar("scale", default=1.0)


def is_giant(size: int) -> bool:
    """Whether an array of so many bytes is one for which memory matters more than a little time."""
    return size * _SCALE.get() >= _GIANT


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.sizes, self.now, self.peak = dict[int, int](), 0, 0

    def _forget(self, key: int) -> None:
        self.now -= self.sizes.pop(key)

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        result = operation(*arguments, **options or {})
        for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, Tensor)):
            if id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self._forget, id(storage))
        self.peak = max(self.peak, self.now)
        return result


def peak_of(work: Callable[[], object], scale: float = 1.0) -> int:
    """In bytes. The work goes the ways that it would if its lattice were `scale` times as large."""
    token = _SCALE.set(scale)
    try:
        work()  # the first time, it makes tables and reserves memory that it never touches
        with _Counter() as counter:
            work()
    finally:
        _SCALE.reset(token)
    return counter.peak

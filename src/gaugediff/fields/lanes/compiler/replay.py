"""Prepares a sequence of calls once, and replays it on any tensors of the same shapes."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.threads import Call, run, run_frames, threads

_LARGE = 1 << 24  # numbers in a tensor, whose kernels take far longer than preparing them


class _Recording:
    """The frames of all calls end to end, and which of their words point into which of the `tensors`."""

    def __init__(self, calls: Sequence[Call], tensors: Sequence[Tensor | None]) -> None:
        self._words, self._tables = np.concatenate([call.words for call in calls]), []
        self._starts = 8 * np.array([0, *accumulate(len(call.words) for call in calls[:-1])])
        spans = {
            k: range(x.data_ptr(), x.data_ptr() + x.nbytes) for k, x in enumerate(tensors) if x is not None
        }
        found: dict[int, int] = {}
        for array in (x for call in calls for x in call.arguments if isinstance(x, np.ndarray) and x.size):
            owner = next((k for k, span in spans.items() if array.ctypes.data in span), None)
            if owner is None:
                self._tables.append(array)
            else:
                found |= dict.fromkeys(np.flatnonzero(self._words == array.ctypes.data), owner)
        self._places, self._owners = np.array(list(found.items())).T
        self._words[self._places] -= [spans[owner].start for owner in self._owners]

    def run(self, tensors: Sequence[Tensor | None], blocks: int) -> None:
        words, addresses = self._words.copy(), np.array([0 if x is None else x.data_ptr() for x in tensors])
        words[self._places] += addresses[self._owners]
        run_frames(self._starts + words.__array_interface__["data"][0], blocks)


class Replayed:
    """Decorator for `prepare(*tensors, *settings)`, which returns calls and depends on no tensor's values.

    `f(blocks, tensors, *settings)` then does what `threads.run` does with those calls. The tensors are
    float32 or None, and one that is written to must be contiguous.
    """

    def __init__(self, prepare: Callable[..., list[Call]]) -> None:
        self._prepare, self._recording = prepare, lru_cache(256)(self._record)

    def _record(self, shapes: tuple[Any, ...], settings: tuple[Hashable, ...], _threads: int) -> _Recording:
        """On tensors of its own, since the caller's may overlap."""
        own = [None if x is None else torch.empty(x, dtype=torch.float32, device="cpu") for x in shapes]
        return _Recording(self._prepare(*own, *settings), own)

    def __call__(self, blocks: int, given: Sequence[Tensor | None], *settings: Hashable) -> None:
        tensors = [None if x is None else x.contiguous() for x in given]
        if any(x is not None and x.numel() > _LARGE for x in tensors):
            return run(self._prepare(*tensors, *settings), blocks)
        shapes = tuple([None if x is None else x.shape for x in tensors])
        return self._recording(shapes, settings, threads()).run(tensors, blocks)

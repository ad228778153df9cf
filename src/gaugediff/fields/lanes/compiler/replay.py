"""Prepares a sequence of calls once, and replays it on any tensors of the same shapes."""

from array import array
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import accumulate
from threading import get_ident
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.device_array import DeviceArray
from gaugediff.fields.lanes.compiler.threads import Call, run, threads

_LARGE = 1 << 26  # numbers in a tensor, whose kernels take far longer than preparing them


class _Recording:
    """The frames of all calls end to end, and which of their words point into which of the `tensors`."""

    def __init__(self, calls: Sequence[Call], tensors: Sequence[Tensor | None]) -> None:
        distinct = {call.frame: call for call in calls}
        lengths = [len(call.words) for call in distinct.values()]
        starts = dict(zip(distinct, accumulate([0, *lengths[:-1]]), strict=True))
        self._words, self._tables = np.concatenate([call.words for call in distinct.values()]), []
        first, self._start = self._words.ctypes.data, calls[0].start
        self._frames = array("q", [first + 8 * starts[call.frame] for call in calls])
        spans = {
            k: range(x.data_ptr(), x.data_ptr() + x.nbytes) for k, x in enumerate(tensors) if x is not None
        }
        found: dict[int, int] = {}
        for call in distinct.values():
            start, words = starts[call.frame], np.asarray(call.words)
            for argument in (x for x in call.arguments if isinstance(x, np.ndarray | DeviceArray) and x.size):
                address = (
                    argument.ctypes.data if isinstance(argument, np.ndarray) else argument.tensor.data_ptr()
                )
                owner = next((k for k, span in spans.items() if address in span), None)
                if owner is None:
                    self._tables.append(argument)
                else:
                    found |= dict.fromkeys(start + np.flatnonzero(words == address), owner)
        self._places, self._owners = np.array(list(found.items())).T
        self._offsets = self._words[self._places] - [spans[owner].start for owner in self._owners]

    def run(self, tensors: Sequence[Tensor | None], blocks: int) -> None:
        addresses = np.array([0 if x is None else x.data_ptr() for x in tensors])
        self._words[self._places] = addresses[self._owners] + self._offsets
        self._start(self._frames, blocks)


class Replayed:
    """Decorator for `prepare(*tensors, *settings)`, which returns calls and depends on no tensor's values.

    `f(blocks, tensors, *settings)` then does what `threads.run` does with those calls. A tensor may be
    None, and one that is written to must be contiguous.
    """

    def __init__(self, prepare: Callable[..., list[Call]]) -> None:
        self._prepare, self._recording = prepare, lru_cache(256)(self._record)

    def _record(self, kinds: tuple[Any, ...], settings: tuple[Hashable, ...], *_: int) -> _Recording:
        """On tensors of its own, since the caller's may overlap. Each calling thread gets its own."""
        own = [None if x is None else torch.empty(x[0], dtype=x[1], device=x[2]) for x in kinds]
        return _Recording(self._prepare(*own, *settings), own)

    def __call__(self, blocks: int, given: Sequence[Tensor | None], *settings: Hashable) -> None:
        tensors = [None if x is None else x.contiguous() for x in given]
        if any(x is not None and x.numel() > _LARGE for x in tensors):
            return run(self._prepare(*tensors, *settings), blocks)
        kinds = tuple([None if x is None else (x.shape, x.dtype, x.device) for x in tensors])
        return self._recording(kinds, settings, threads(), get_ident()).run(tensors, blocks)

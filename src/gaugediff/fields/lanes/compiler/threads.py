"""Runs prepared calls of kernels on torch's threads."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from gaugediff.fields.lanes.compiler.cache import compiled

WORD = ir.IntType(64)
ENTRY = ir.FunctionType(ir.VoidType(), [WORD, WORD.as_pointer()])
"""Runs one task of a frame. A frame's words are its entry, its number of tasks, and what the entry reads."""
_APART = 32  # words between two threads' counters, so that they share no cache line
_this_thread = threading.local()


@dataclass(slots=True)
class Call:
    """A kernel with its arguments, ready to be run any number of times."""

    frame: int
    """The address of the `words`, which point into the `arguments`."""
    words: np.ndarray
    arguments: tuple[Any, ...]


def threads() -> int:
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


def fills_threads(units: int) -> bool:
    """Whether so many equal pieces of work keep all threads busy."""
    count = threads()
    return units % count == 0 or units >= 4 * count


def _word(builder: ir.IRBuilder, address: ir.Value, index: int) -> ir.Value:
    return builder.gep(builder.inttoptr(address, WORD.as_pointer()), [WORD(index)])


# numba compiles the body of a prange loop four times over. So there is one such loop, which reaches each
# kernel through its address, and the unrolled kernels are compiled once.
@intrinsic
def _run_task(_: Any, frame: Any, task: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        start = _word(builder, values[0], 0)
        builder.call(builder.inttoptr(builder.load(start), ENTRY.as_pointer()), [values[1], start])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), emit


@intrinsic
def _tasks(_: Any, frame: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.load(_word(builder, values[0], 1))


@intrinsic
def _count_up(_: Any, counter: Any) -> Any:
    """Adds 1 to the first entry, atomically, and returns what that was."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, WORD(1), "monotonic")

    return types.int64(counter), emit


@register_jitable(_nrt=False, error_model="numpy")
def _work(worker: int, frames: Any, units: int, taken: Any) -> None:
    """A thread starts with its own share of the units, which is in its cache, and then helps the others."""
    workers = len(taken)
    for turn in range(workers):
        owner = (worker + turn) % workers
        unit = _count_up(taken[owner])
        while unit < (owner + 1) * units // workers:
            for frame in frames:
                each = _tasks(frame) // units
                for task in range(unit * each, (unit + 1) * each):
                    _run_task(frame, task)
            unit = _count_up(taken[owner])


def _share(frames: Any, blocks: int, workers: int) -> None:
    """A unit of work is one block of all frames or, without `blocks`, one task of one frame."""
    taken, together = np.empty((workers, _APART), np.int64), len(frames) if blocks else 1
    for first in range(0, len(frames), together):
        units, some = blocks or _tasks(frames[first]), frames[first : first + together]
        for owner in range(workers):
            taken[owner, 0] = owner * units // workers
        for worker in numba.prange(workers):
            _work(np.int64(worker), some, units, taken)


@cache
def _sharing(parallel: bool) -> Callable[..., None]:
    count = torch.get_num_threads()
    code = compiled(_share, (types.int64[::1], types.int64, types.int64), parallel=parallel)
    torch.set_num_threads(count)  # starting numba's pool changes the count, through OpenMP
    return code.entry_point


def run(calls: Sequence[Call], blocks: int = 0) -> None:
    """One call after another, with no Python in between.

    With `blocks`, each call's tasks fall into that many equal runs, and a run needs only the same run of the
    calls before. A thread then takes a block through all calls, with its data in cache and without waiting.
    """
    if calls:
        run_frames(np.array([call.frame for call in calls], np.int64), blocks)


def run_frames(frames: np.ndarray, blocks: int) -> None:
    count = threads()
    share = _sharing(count > 1)
    if count > 1 and getattr(_this_thread, "threads", None) != count:  # asking numba is slow
        numba.set_num_threads(count)
        _this_thread.threads = count
    share(frames, blocks if blocks and fills_threads(blocks) else 0, count)

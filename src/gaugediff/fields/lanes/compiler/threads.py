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
    """Adds 1 to the first entry, atomically, and returns what that was. Earlier writes are then visible."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, WORD(1), "release")

    return types.int64(counter), emit


@intrinsic
def _count(_: Any, counter: Any) -> Any:
    """What `_count_up` has reached, in any thread."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.load_atomic(first, "acquire", 8)

    return types.int64(counter), emit


@register_jitable(_nrt=False, error_model="numpy")
def _work_on_tasks(worker: int, frame: int, taken: Any) -> None:
    """A thread starts with its own share of the tasks, which is in its cache, and then helps the others."""
    workers = len(taken)
    for turn in range(workers):
        owner = (worker + turn) % workers
        first, end = owner * _tasks(frame) // workers, (owner + 1) * _tasks(frame) // workers
        task = first + _count_up(taken[owner])
        while task < end:
            _run_task(frame, task)
            task = first + _count_up(taken[owner])


@register_jitable(_nrt=False, error_model="numpy")
def _work_on_block(frames: Any, block: int, blocks: int, taken: Any, done: Any) -> None:
    """The block's tasks are numbered through all frames. Each waits for those of the frames before."""
    first, number = 0, _count_up(taken)
    for frame in frames:
        each = _tasks(frame) // blocks
        while number < first + each:
            while _count(done) < first:
                pass
            _run_task(frame, block * each + number - first)
            _count_up(done)
            number = _count_up(taken)
        first += each


@register_jitable(_nrt=False, error_model="numpy")
def _work_on_blocks(worker: int, workers: int, frames: Any, crew: int, counters: Any) -> None:
    """Its own blocks first, and then the others' from the last one back. A block has room for a `crew`."""
    blocks = len(counters)
    first, end = worker * blocks // workers, (worker + 1) * blocks // workers
    for turn in range(blocks):
        block = first + turn if first + turn < end else (end - 1 - turn) % blocks
        entered, taken, done = counters[block, :1], counters[block, 1:2], counters[block, 2:3]
        if _count_up(entered) < crew:
            _work_on_block(frames, block, blocks, taken, done)


def _share(frames: Any, blocks: int, workers: int) -> None:
    """Without `blocks`, all threads finish one frame before they begin the next."""
    tasks, counters = 0, np.empty((blocks or workers, _APART), np.int64)
    for frame in frames:
        tasks += _tasks(frame)
    crew = tasks // (len(frames) * max(1, blocks))
    for frame in frames[: 1 if blocks else len(frames)]:
        for row in counters:
            row[0] = row[1] = row[2] = 0
        for worker in numba.prange(workers):
            if blocks:
                _work_on_blocks(np.int64(worker), workers, frames, max(1, crew), counters)
            else:
                _work_on_tasks(np.int64(worker), frame, counters)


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
    One that runs out of blocks joins in the work on another's.
    """
    if calls:
        run_frames(np.array([call.frame for call in calls], np.int64), blocks)


def run_frames(frames: np.ndarray, blocks: int) -> None:
    count = threads()
    share = _sharing(count > 1)
    if count > 1 and getattr(_this_thread, "threads", None) != count:  # asking numba is slow
        numba.set_num_threads(count)
        _this_thread.threads = count
    share(frames, blocks if blocks >= count else 0, count)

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
_yield_core = types.ExternalFunction("sched_yield", types.int32())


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


def _first(context: Any, builder: ir.IRBuilder, counter: types.Array, array: ir.Value) -> ir.Value:
    """A counter is the first entry of an array, which all threads read and change atomically."""
    return context.make_array(counter)(context, builder, array).data


@intrinsic
def _count_up(_: Any, counter: Any) -> Any:
    """Adds 1, and returns the count before. A thread that reads the new count also sees earlier writes."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.atomic_rmw("add", _first(context, builder, counter, values[0]), WORD(1), "release")

    return types.int64(counter), emit


@intrinsic
def _count(_: Any, counter: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load_atomic(_first(context, builder, counter, values[0]), "acquire", 8)

    return types.int64(counter), emit


@intrinsic
def _claim(_: Any, counter: Any, number: Any) -> Any:
    """Adds 1 if the count is still `number`, and tells whether it was."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first, following = _first(context, builder, counter, values[0]), builder.add(values[1], WORD(1))
        return builder.extract_value(builder.cmpxchg(first, values[1], following, "monotonic"), 1)

    return types.boolean(counter, types.int64), emit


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
    """The block's tasks are numbered through all frames, and each waits for those of the frames before.

    A thread claims none while it waits, or it would hold up the others whenever it loses its core.
    """
    first = 0
    for frame in frames:
        each, number = _tasks(frame) // blocks, _count(taken)
        while number < first + each:
            if _count(done) < first:
                _yield_core()
            elif _claim(taken, number):
                _run_task(frame, block * each + number - first)
                _count_up(done)
            number = _count(taken)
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

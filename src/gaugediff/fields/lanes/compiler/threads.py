"""Runs prepared calls of kernels on torch's threads."""

import ctypes
import os
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gaugediff.fields import openmp
from gaugediff.fields.lanes.compiler.building import address_of
from gaugediff.fields.lanes.compiler.lowering import ENTRY, WORD, inlined

_APART = 256  # bytes between two threads' counters, so that they share no cache line
_ROW = array("q", bytes(_APART))
_yield_core = types.ExternalFunction("sched_yield", types.int32())
_in_parallel = openmp.function(
    "GOMP_parallel", ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
)
_MOST_THREADS = max(1, int(os.environ.get("NUMBA_NUM_THREADS") or 1 << 16)) if _in_parallel else 1

# A job's words are this header, then the addresses of its frames, and then its counters.
_FRAMES, _BLOCKS, _MY_NUMBER, _TEAM_SIZE, _BARRIER, _HEADER = range(6)
_ALONE = array("q", [0] * _HEADER)
_TEAM = array(
    "q", [0, 0, *map(openmp.address, ("omp_get_thread_num", "omp_get_num_threads", "GOMP_barrier"))]
)


@dataclass(slots=True)
class Call:
    """A kernel with its arguments, ready to be run any number of times."""

    words: "array[int]"
    """They point into the `arguments`."""
    arguments: list[Any]
    start: Callable[["array[int]", int], None]
    """`run_frames`, or its like for a GPU."""

    @property
    def frame(self) -> int:
        return self.words.buffer_info()[0]


def threads() -> int:
    return min(torch.get_num_threads(), _MOST_THREADS)


def fills_threads(units: int) -> bool:
    """Whether so many equal pieces of work keep all threads busy."""
    count = threads()
    return units % count == 0 or units >= 4 * count


def _on_address(result: types.Type, emit: Callable[..., ir.Value | None], *others: types.Type) -> Any:
    """A function for numba code. `emit` gets the builder, a pointer to a word and the other arguments."""

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        value = emit(builder, builder.inttoptr(values[0], WORD.as_pointer()), *values[1:])
        return context.get_dummy_value() if result == types.none else value

    typed = result(types.int64, *others), lower
    return intrinsic((lambda _, address, other: typed) if others else (lambda _, address: typed))


def _calling(result: ir.Type) -> Callable[..., ir.Value]:
    return lambda builder, at: builder.call(builder.bitcast(at, ir.FunctionType(result, []).as_pointer()), [])


def _enter(builder: ir.IRBuilder, frame: ir.Value, task: ir.Value) -> None:
    builder.call(builder.inttoptr(builder.load(frame), ENTRY.as_pointer()), [task, frame])


def _exchange(builder: ir.IRBuilder, counter: ir.Value, number: ir.Value) -> ir.Value:
    return builder.extract_value(
        builder.cmpxchg(counter, number, builder.add(number, WORD(1)), "monotonic"), 1
    )


_word = _on_address(types.int64, lambda builder, at, k: builder.load(builder.gep(at, [k])), types.int64)
_ask, _wait = (
    _on_address(types.int32, _calling(ir.IntType(32))),
    _on_address(types.none, _calling(ir.VoidType())),
)
_run_task = _on_address(types.none, _enter, types.int64)
_reset = _on_address(types.none, lambda builder, counter: builder.store(WORD(0), counter))
_count = _on_address(types.int64, lambda builder, counter: builder.load_atomic(counter, "acquire", 8))
_count_up = _on_address(types.int64, lambda builder, at: builder.atomic_rmw("add", at, WORD(1), "release"))
"""Adds 1, and returns the count before. A thread that reads the new count also sees earlier writes."""
_claim = _on_address(types.boolean, _exchange, types.int64)
"""Adds 1 if the count is still that number, and tells whether it was."""


@inlined
def _work_on_tasks(worker: int, workers: int, frame: int, counters: int) -> None:
    """A thread starts with its own share of the tasks, which is in its cache, and then helps the others."""
    for turn in range(workers):
        owner, tasks = (worker + turn) % workers, _word(frame, 1)
        first, end, taken = (
            owner * tasks // workers,
            (owner + 1) * tasks // workers,
            counters + owner * _APART,
        )
        task = first + _count_up(taken)
        while task < end:
            _run_task(frame, task)
            task = first + _count_up(taken)


@inlined
def _work_on_block(job: int, block: int, taken: int, done: int) -> None:
    """The block's tasks are numbered through all frames, and each waits for those of the frames before.

    A thread claims none while it waits, or it would hold up the others whenever it loses its core.
    """
    first = 0
    for k in range(_word(job, _FRAMES)):
        frame = _word(job, _HEADER + k)
        each, number = _word(frame, 1) // _word(job, _BLOCKS), _count(taken)
        while number < first + each:
            if _count(done) < first:
                _yield_core()
            elif _claim(taken, number):
                _run_task(frame, block * each + number - first)
                _count_up(done)
            number = _count(taken)
        first += each


@inlined
def _work_on_blocks(worker: int, workers: int, job: int, counters: int) -> None:
    """Its own blocks first, and then the others' from the last one back. A block has room for a `crew`."""
    frames, blocks, tasks = _word(job, _FRAMES), _word(job, _BLOCKS), 0
    for k in range(frames):
        tasks += _word(_word(job, _HEADER + k), 1)
    crew, first, end = (
        tasks // (frames * blocks),
        worker * blocks // workers,
        (worker + 1) * blocks // workers,
    )
    for turn in range(blocks):
        block = first + turn if first + turn < end else (end - 1 - turn) % blocks
        entered = counters + block * _APART
        earlier = _count_up(entered)
        if earlier == 0 or earlier < crew:
            _work_on_block(job, block, entered + 8, entered + 16)


def _work(job: int) -> None:
    """One thread's part. Without blocks, all threads finish one frame before they begin the next."""
    frames, worker, workers = _word(job, _FRAMES), 0, 1
    counters = job + 8 * (_HEADER + frames)
    if _word(job, _TEAM_SIZE):  # OpenMP may have started fewer threads than were asked for
        worker, workers = _ask(_word(job, _MY_NUMBER)), _ask(_word(job, _TEAM_SIZE))
    if _word(job, _BLOCKS):
        _work_on_blocks(worker, workers, job, counters)
        return
    for k in range(frames):
        if k and workers > 1:
            _wait(_word(job, _BARRIER))
        _reset(counters + worker * _APART + 8 * (1 - k % 2))  # two counters take turns
        _work_on_tasks(worker, workers, _word(job, _HEADER + k), counters + 8 * (k % 2))


@cache
def _worker() -> Any:
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address_of(_work, ()))


def run(calls: Sequence[Call], blocks: int = 0) -> None:
    """One call after another, with no Python in between.

    With `blocks`, each call's tasks fall into that many equal runs, and a run needs only the same run of the
    calls before. A thread then takes a block through all calls, with its data in cache and without waiting.
    One that runs out of blocks joins in the work on another's.
    """
    if calls:
        calls[0].start(array("q", [call.frame for call in calls]), blocks)


def run_frames(frames: "array[int]", blocks: int) -> None:
    count = threads()
    blocks = blocks if blocks >= count else 0
    job = (_TEAM if count > 1 else _ALONE) + frames + _ROW * (blocks or count)
    job[_FRAMES], job[_BLOCKS] = len(frames), blocks
    if count > 1:
        _in_parallel(_worker(), job.buffer_info()[0], count, 0)
    else:
        _worker()(job.buffer_info()[0])

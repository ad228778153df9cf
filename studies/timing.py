"""Timing in interleaved rounds, so that a machine that changes speed affects all contenders alike."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch

from gaugediff.fields.lanes.compiler.cache import vector_width

Timer = Callable[[], float]
"""Does some work and returns the seconds that one unit of it took."""


def repeated(work: Callable[[], object], units: float = 1) -> Timer:
    """Calls `work`, which does `units` units, for a fifth of a second and at least once."""

    def timer() -> float:
        times: list[float] = []
        while sum(times) < 0.2:
            start = time.perf_counter()
            work()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            times.append(time.perf_counter() - start)
        return float(np.median(times)) / units

    return timer


def matrix_product() -> Timer:
    """Seconds for one operation of NumPy's large product, which shows the machine's rate."""
    square = torch.randn(1024, 1024).numpy()
    product = repeated(lambda: square @ square, 2 * 1024**3)

    def timer() -> float:
        seconds = product()
        time.sleep(0.3)  # its threads go on spinning, and would slow the next contender
        return seconds

    return timer


def large_batches() -> list[int]:
    """To try for a large lattice: fewer fit the cache better, but a cascade needs to fill a block."""
    return sorted({8, vector_width()})


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def interleave(timers: Mapping[str, Timer], rounds: int) -> dict[str, np.ndarray]:
    """Seconds in each round, after one that compiles and warms up."""
    times = np.array([[timer() for timer in timers.values()] for _ in range(rounds + 1)])
    return dict(zip(timers, times[1:].T, strict=True))


def alone(timer: Timer) -> Timer:
    """On one thread."""

    def single() -> float:
        with threads(1):
            return timer()

    return single

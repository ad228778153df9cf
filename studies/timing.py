"""Timing in interleaved rounds, so that a machine that changes speed affects all contenders alike."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch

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


def compared(timers: Mapping[str, Timer], rounds: int) -> dict[str, float]:
    """Medians over the rounds: of each contender's milliseconds, and of its time over the first one's."""
    times = interleave(timers, rounds)
    first, *others = times
    ratios = {f"{name}_ratio": float(np.median(times[name] / times[first])) for name in others}
    return {f"{name}_ms": 1e3 * float(np.median(x)) for name, x in times.items()} | ratios

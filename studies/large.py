"""The benchmark's tables for a few large configurations: their cost, and tasks for many threads."""

import argparse
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from ctypes import c_int64
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import gaugediff
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lanes.compiler import launch, replay
from gaugediff.fields.lanes.compiler.cache import vector_width
from gaugediff.fields.lanes.compiler.threads import Call, run_frames
from gaugediff.fields.lanes.layout import stacks, tables
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.dirac import conjugate_gradients
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import evaluate, standard_observables
from studies.timing import alone, interleave, repeated, threads

_MANY = 64
_CASCADES = [
    *(("8x8x8x8", batch) for batch in (1, 2, 5, 7)),
    *(("12x12x12x12", batch) for batch in (1, 3)),
    *(
        (lattice, 1)
        for lattice in ("12x12x12x24", "14x14x14x14", "18x18x18x18", "16x16x16x32", "24x24x24x24")
    ),
]


def _jobs(lattice: str, batch: int) -> dict[str, Callable[[], object]]:
    model, rng = gaugediff.load("su3_4d_beta6", lattice=lattice), generator(0)
    theory = model.theory
    links, names = (
        Backend().haar(theory.group, theory.lattice, batch, rng),
        standard_observables(theory.lattice),
    )
    return {
        "HMC": lambda: HMC(theory).update(links, rng),
        "Heat bath": lambda: HeatBath(theory).update(links, rng),
        "Flow": lambda: wilson_flow(links, 0.04),
        "Measurements": lambda: evaluate(links, [*names, "topological_charge"]),
        "Score": lambda: model(0.5, links),
        "Dirac solver": _solver(lattice, batch),
    }


def _solver(lattice: str, batch: int) -> Callable[[], object]:
    links, rng = Backend().haar(SU(3), Lattice.parse(lattice), batch, generator(0)), generator(1)
    source = torch.randn(batch, 1, links.lattice.sites // 2, 4, 3, dtype=torch.complex64, generator=rng)
    return lambda: conjugate_gradients(links, source, 0.15, 1 + 0j, 0, 0, 30)


def few_large(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """Cells: the time for a link over that in a batch of 32 on 8^4, and the gain from all threads."""
    full = _jobs("8x8x8x8", 32)
    cases = {
        (side, count): _jobs("x".join([str(side)] * 4), count)
        for side, count in ((12, 1), (12, 3), (16, 1), (16, 2))
    }
    yield "Work", "32 of 8^4 (ns a link)", *(f"{count} of {side}^4" for side, count in cases)
    for work in ("HMC", "Measurements", "Dirac solver"):
        timers = {"full": repeated(full[work], 32 * 4 * 8**4)}
        for (side, count), jobs in cases.items():
            timers[f"{side} {count}"] = repeated(jobs[work], count * 4 * side**4)
            timers[f"{side} {count} alone"] = alone(timers[f"{side} {count}"])
        times, cells = interleave(timers, options.rounds), []
        for side, count in cases:
            own, single = times[f"{side} {count}"], times[f"{side} {count} alone"]
            cells.append(f"{np.median(own / times['full']):.2f} ({np.median(single / own):.1f})")
        yield work, f"{1e9 * np.median(times['full']):.0f}", *cells


def _cpu_seconds(work: Callable[[], object], units: float) -> float:
    with threads(1):
        start = time.process_time()
        work()
        return (time.process_time() - start) / units


def _by_kernel(work: Callable[[], object]) -> str:
    """The shares of the three dearest kernels in the time, when each call runs by itself."""
    names, seconds, bind = dict[int, str](), Counter[str](), launch.Kernel.bind

    def naming(kernel: launch.Kernel, *arguments: Any) -> Call:
        names[(call := bind(kernel, *arguments)).words[0]] = kernel._body.__name__
        return call

    def timing(frames: Any, blocks: int) -> None:
        for k, frame in enumerate(frames):
            name = names[c_int64.from_address(frame).value]
            seconds[name] += _cpu_seconds(partial(run_frames, frames[k : k + 1], 0), 1)  # type: ignore[assignment]

    with (
        patch.object(replay, "_LARGE", 0),
        patch.object(launch.Kernel, "bind", naming),
        patch.object(launch, "run_frames", timing),
    ):
        total = _cpu_seconds(work, 1)
    return ", ".join(f"`{name}` {part / total:.0%}" for name, part in seconds.most_common(3))


def one_large(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """CPU time on one thread."""
    yield "Work", "32 of 8^4 (ns for one link)", "1 of 24^4, as a multiple", "Its dearest kernels"
    cases = (_jobs("8x8x8x8", 32), 32 * 4 * 8**4), (_jobs("24x24x24x24", 1), 4 * 24**4)
    for work in ("Heat bath", "Flow", "Score"):
        timers = {str(links): partial(_cpu_seconds, jobs[work], links) for jobs, links in cases}
        full, own = interleave(timers, options.rounds).values()
        yield (
            work,
            f"{1e9 * np.median(full):.0f}",
            f"{np.median(own / full):.2f}",
            _by_kernel(cases[1][0][work]),
        )


def large_cascades(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """CPU time on one thread, for a quarter of the steps of each stage. Each case has its own full batch."""
    model = gaugediff.load("su3_4d_beta6_cascade")
    counts = {key: n for key, n in model.recipe.sampler.items() if key.endswith("steps")}

    def timer(lattice: str, batch: int, share: int) -> float:
        sampler = {key: math.ceil(n / share) for key, n in counts.items()}
        work = partial(model.sample, batch, lattice=lattice, sampler=sampler, seed=0)
        return _cpu_seconds(work, batch * Lattice.parse(lattice).links)

    yield "Batch", "Time for one link, as a multiple of that in a full batch of 8^4"
    full = "8x8x8x8", vector_width()
    timer(*full, 1000)
    before = timer(*full, 4)
    for case in _CASCADES:
        timer(*case, 1000)  # one step of each stage compiles the kernels and makes the tables
        own, after = timer(*case, 4), timer(*full, 4)
        yield f"{case[1]} of {case[0]}", f"{2 * own / (before + after):.2f}"
        before = after


def _tasks(job: Callable[[], object]) -> list[int]:
    counts, bind = [], launch.Kernel.bind

    def counting(kernel: launch.Kernel, tasks: int, *arguments: Any) -> Call:
        counts.append(tasks)
        return bind(kernel, tasks, *arguments)

    with (
        patch.multiple(tables, threads=lambda: _MANY, fills_threads=lambda rows: rows % _MANY == 0),
        patch.object(stacks, "threads", lambda: _MANY),
        patch.object(replay, "_LARGE", 0),  # nothing is replayed, so each call is counted
        patch.object(launch.Kernel, "bind", counting),
    ):
        job()
    return counts


def many_threads(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """Cells: the fewest and the median tasks of a kernel, if there were 64 threads."""
    cases = (("16x16x16x16", 1), ("12x12x12x12", 1), ("8x8x8x8", 32), ("4x4x4x4", 32))
    for index, (lattice, batch) in enumerate(cases):
        jobs = _jobs(lattice, batch)
        if not index:
            yield "Batch", *jobs
        yield f"{batch} of {lattice}", *(f"{min(n)}, {np.median(n):.0f}" for n in map(_tasks, jobs.values()))

"""The benchmark's tables for a few large configurations: their cost, and tasks for many threads."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import gaugediff
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lanes.compiler import launch, replay
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.layout import stacks, tables
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.dirac import conjugate_gradients
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import evaluate, standard_observables
from studies.timing import alone, interleave, repeated

_MANY = 64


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
    for work, job in full.items():
        timers = {"full": repeated(job, 32 * 4 * 8**4)}
        for (side, count), jobs in cases.items():
            timers[f"{side} {count}"] = repeated(jobs[work], count * 4 * side**4)
            timers[f"{side} {count} alone"] = alone(timers[f"{side} {count}"])
        times, cells = interleave(timers, options.rounds), []
        for side, count in cases:
            own, single = times[f"{side} {count}"], times[f"{side} {count} alone"]
            cells.append(f"{np.median(own / times['full']):.2f} ({np.median(single / own):.1f})")
        yield work, f"{1e9 * np.median(times['full']):.0f}", *cells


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

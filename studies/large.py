"""The benchmark's parts for large jobs: the time for a link, the peak of memory, and two ranks."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

import gaugediff as gd
from gaugediff.fields.lanes.compiler.cache import vector_width
from gaugediff.fields.lattice import Lattice
from studies.jobs import Jobs
from studies.rows import Row
from studies.timing import compared, repeated, threads
from studies.workloads import WORK, Case, su3

_CASCADE, _FULL = "su3_4d_beta6_cascade", ("8x8x8x8", 32)
_RANKS = "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"
_WATCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
"""A child's peak starts at its parent's, so that parent must be small."""


def _cube(extent: int) -> str:
    return "x".join([str(extent)] * 4)


def _beside(jobs: Jobs, base: tuple[str, int], others: list[tuple[str, int]], *works: str) -> list[Row]:
    """The times for one link of each lattice and batch, beside that of the `base`."""
    if jobs.quick:
        base, others = ("4x4x4x4", 8), [("4x4x4x4", 1)]
    rows, rounds = [], jobs.size(min(jobs.options.rounds, 3), 1)
    for lattice, batch in others:
        cases = {"base": Case(su3(base[0]), base[1]), "own": Case(su3(lattice), batch)}
        for work in works:
            ratio = compared({key: x.for_a_link(work) for key, x in cases.items()}, rounds)["own_ratio"]
            row = {"work": WORK[work], "lattice": lattice, "batch": batch}
            rows.append(row | {"time_for_a_link": ratio, "beside": f"{base[1]} of {base[0]}"})
    return rows


def scaling(jobs: Jobs) -> list[Row]:
    flat = _beside(jobs, ("16x16", 32), [("16x16", 1024), ("64x64", 32)], "hmc", "score")
    return flat + _beside(jobs, ("4x4x4x4", 32), [("4x4x4x4", 1024), _FULL], "hmc", "score")


def few_large(jobs: Jobs) -> list[Row]:
    batches = [(_cube(12), 1), (_cube(12), 3), (_cube(16), 1), (_cube(16), 2)]
    return _beside(jobs, _FULL, batches, "hmc", "measurements", "solver")


def one_large(jobs: Jobs) -> list[Row]:
    with threads(1):
        return _beside(jobs, _FULL, [(_cube(24), 1)], "hmc", "heat_bath", "flow", "solver")


def large_cascades(jobs: Jobs) -> list[Row]:
    """One sample with a quarter of the steps of each stage, beside a full batch of 8^4."""
    model, rows = gd.load(_CASCADE), []
    counts = {key: n for key, n in model.recipe.sampler.items() if key.endswith("steps")}
    sampler = {key: math.ceil(n / jobs.size(4, 1000)) for key, n in counts.items()}
    for extent in (8,) if jobs.quick else (16, 18, 22):
        timers = {
            key: repeated(partial(model.sample, n, lattice=x, sampler=sampler), n * Lattice.parse(x).links)
            for key, (x, n) in {"base": (_cube(8), vector_width()), "own": (_cube(extent), 1)}.items()
        }
        with threads(1):
            ratio = compared(timers, jobs.size(2, 1))["own_ratio"]
        rows.append({"work": "Cascade sample", "lattice": _cube(extent), "time_for_a_link": ratio})
    return rows


def _run(folder: str, command: str, launcher: Sequence[str] = ()) -> Row:
    """A whole command, with one thread for each process."""
    words = [sys.executable, "-c", _WATCHER, sys.executable, *launcher, "-m", "gaugediff", *command.split()]
    start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    peak = int(subprocess.check_output(words, cwd=folder, env=environment))
    return {
        "seconds": time.perf_counter() - start,
        "peak_gb": peak / (1e9 if sys.platform == "darwin" else 976562.5),
    }


def one_sample(jobs: Jobs) -> list[Row]:
    """The command draws and judges a sample, and another measures it."""
    sample = f"sample checkpoint={_CASCADE} samples=1 test=0 diagnostics=false overwrite=true out=one.h5"
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for extent in (4,) if jobs.quick else (8, 16, 32):  # the first compiles
            made = _run(folder, f"{sample} lattice={_cube(extent)}")
            measuring = _run(folder, "measure one.h5 --flow 0.1")["peak_gb"]
            rows.append({"lattice": _cube(extent), **made, "measure_peak_gb": measuring})
    return rows[-2:]


def memory(jobs: Jobs) -> list[Row]:
    """How the peak depends on the size of an ensemble of 16x16."""
    short = "algorithm=heatbath cache=. diagnostics=false sampler=ode sampler.steps=1"
    commands = {
        "generate": "algorithm=heatbath samples={0} out={0}.h5",
        "train": short + " data.train={0} steps=100 samples=64 monitor.every=0 logger=csv model.channels=[2]",
        "sample": short + " samples={0} checkpoint=paper_2d_beta6",
    }
    with tempfile.TemporaryDirectory() as folder:
        return [
            {"command": name, "configurations": count} | _run(folder, f"{name} {words.format(count)}")
            for name, words in commands.items()
            for count in ((64,) if jobs.quick else (4096, 40960))
        ]


def two_ranks(jobs: Jobs) -> list[Row]:
    """Whole commands, after a short one that compiles."""
    chains = "chains=32 algorithm=heatbath algorithm.thermalisation=100 algorithm.spacing=10 overwrite=true"
    commands = {
        "generate": f"dimension=4 lattice={_cube(jobs.size(8, 4))} {chains} samples={{}} out=e.h5",
        "sample": "checkpoint=su3_4d_beta6 test=0 diagnostics=false sample_batch=32 samples={}",
        "measure": "e.h5 --flow 1 --flow-step auto",
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, words in list(commands.items())[: jobs.size(3, 1)]:
            command = f"{name} {words.format(jobs.size(512, 32))}"
            _run(folder, f"{name} {words.format(32)}".replace("=100", "=1").replace("flow 1", "flow 0.1"))
            one, two = np.array([_run(folder, command, way)["seconds"] for way in ((), _RANKS)])
            rows.append({"command": name, "one_process_s": one, "two_ranks_s": two})
    return rows


PARTS = scaling, few_large, one_large, large_cascades, one_sample, two_ranks, memory

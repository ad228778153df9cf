"""Measures the coarse-to-fine models: their grid and rivals, a larger lattice, large files, and fermions."""

import math
from functools import partial
from pathlib import Path

import numpy as np

import gaugediff as gd
from gaugediff.analysis.breaking import breaking, pattern_in
from gaugediff.analysis.errors import Series
from gaugediff.analysis.invariance import symmetries_of
from gaugediff.analysis.measurements import measure_source
from gaugediff.analysis.patterns import patterns
from gaugediff.analysis.series import series_of
from gaugediff.analysis.streaming import joined
from gaugediff.experiment.runs.directory import SAMPLES
from gaugediff.fields.backend import Backend
from gaugediff.storage.checkpoint import Checkpoint
from studies import fermion_chains, rivals
from studies.jobs import Jobs, command, run_study
from studies.rows import Row, worst
from studies.shipped import SEED, rows_of

_SMALL, _LARGE = "su3_4d_beta6_cascade_small", "su3_4d_beta6_cascade"
_GRIDS = {(1, 1): "one side", (2, 1): "its short side", (3, 1): "its short side", (2, 2): "one side"}
_COMPARED = "1x1", "2x1", "2x2", "3x3", "4x3", "4x4", "t0", "charge_squared"


def _grid_of(name: str, changes: Row, count: int, seed: int) -> Row:
    model = gd.load(name, lattice="8x8x8x8")
    samples, symmetries = (
        model.sample(count, sampler=changes, seed=seed, batch_size=8),
        symmetries_of(model.theory),
    )
    found = joined(patterns(model.pack(x), symmetries, tuple(_GRIDS)) for x in samples.links.split(8))
    series, sizes = Series({"row": np.arange(count, dtype=float)}, patterns=found), {}
    for (m, n), side in _GRIDS.items():
        seen = pattern_in(series, f"translation: the {m}x{n} loop has a grid of period 2 along {side}")
        sizes[f"{m}x{n}"] = seen.size, seen.error
    return {"model": name, "relaxed": not changes, "samples": count} | worst(sizes)


def grid(jobs: Jobs) -> list[Row]:
    """What is left of the blocks' grid on 8^4, and what there is without the relaxation."""
    runs: list[tuple[str, Row, int]] = [(_LARGE, {"relax_steps": 0}, 16)]
    runs += [(name, {}, 128) for name in (_SMALL, _LARGE, fermion_chains.MODEL)]
    return [
        jobs.kept(
            "grid", f"{name} {changes}", partial(_grid_of, name, changes, jobs.size(count, 8), jobs.seed)
        )
        for name, changes, count in runs[: jobs.size(4, 2)]
    ]


def false_alarms(jobs: Jobs) -> list[Row]:
    """How often Monte Carlo seems to break a symmetry."""
    cases = (  # the theory, the size of an ensemble, and how many of them
        (gd.Theory("u1", "8x8", 2.0), 16, 500),
        (gd.Theory("su2", "4x6", 8.0), 256, 200),
        (gd.Theory("su2", "6x6", 2.0, "dbw2"), 128, 50),
        (gd.Theory("su3", "4x4x4x4", 6.0), 32, 50),
    )
    rows = []
    for theory, size, count in [(*cases[0][:2], 2)] if jobs.quick else cases:
        links = gd.generate(theory, size * count, algorithm="heatbath", seed=jobs.seed)
        found = (breaking(series_of([x], Backend(), ["1x1"], theory=theory)) for x in links.split(size))
        alarms = sum(bool(x and x.patterns) for x in found)
        rows.append({"theory": theory, "configurations": size, "ensembles": count, "false_alarms": alarms})
    return rows


def costs(jobs: Jobs) -> list[Row]:
    return rivals.counts(jobs, [_SMALL, _LARGE])


def times(jobs: Jobs) -> list[Row]:
    return [rivals.times(jobs, name) for name in (_SMALL, _LARGE)]


def _differences(jobs: Jobs, samples: Path, reference: Path, flow: float) -> list[Row]:
    """The `flow` must pass t0, and the charge is taken at its end."""
    sources = gd.open_source(samples), gd.open_source(reference)
    flow = 0.1 if jobs.quick else flow
    ours, true = (measure_source(x, Backend(), flow, None, 4).estimates for x in sources)
    rows = []
    for name in filter(ours.__contains__, _COMPARED):
        a, b = ours[name], true[name]
        error = math.hypot(a.error, b.error * a.mean / b.mean)
        difference = [100 * (a.mean - b.mean) / b.mean, 100 * error / abs(b.mean)]
        sizes = {"samples": len(sources[0]), "configurations": len(sources[1])}
        rows.append({"observable": name, "true": [b.mean, b.error], "difference_percent": difference} | sizes)
    return rows


def volume(jobs: Jobs) -> list[Row]:
    """The model of 8^4, as it is shipped, on sixteen times that volume."""
    theory = gd.load(_LARGE, lattice=[jobs.size(16, 4)] * 4).theory
    jobs.sample("volume", _LARGE, {"lattice": theory.lattice, "samples": 32, "sample_batch": 1, "test": 0})
    reference = jobs.heat_bath(theory, jobs.size(64, 8), 4, 400, 20)
    return _differences(jobs, jobs.folder / "volume" / SAMPLES, reference, 4.0)


def own_files(jobs: Jobs) -> list[Row]:
    """A training with the defaults on twenty large files, which is not told their action."""
    files, run = jobs.folder / "own_files", jobs.folder / "own_files_run"
    if not files.exists():
        theory = gd.Theory("su3", "4x4x4x8" if jobs.quick else "16x16x16x32", 5.9)
        made, unfinished = jobs.heat_bath(theory, jobs.size(20, 6), 1, 200, 15), files.with_suffix(".part")
        unfinished.mkdir(exist_ok=True)
        gd.write(unfinished / "cfg.nersc", gd.read(made), overwrite=True)
        unfinished.rename(files)
    short = ("steps=2", "samples=6") if jobs.quick else ()
    given = "model=cascade", f"data.path={files}", "action=unknown"
    command("train", *given, *short, "logger=csv", f"hydra.run.dir={run}")
    training = {"training_minutes": Checkpoint.read(run).seconds / 60}
    return [row | training for row in _differences(jobs, run / SAMPLES, files, 2.8)]


def two_flavours(jobs: Jobs) -> list[Row]:
    return rows_of(jobs, fermion_chains.MODEL)


if __name__ == "__main__":
    run_study("cascade", __doc__, [grid, false_alarms, costs, times, volume, own_files, two_flavours], SEED)

"""The grid of the blocks in the cascades' samples, and how often Monte Carlo seems to show a pattern."""

from functools import partial

import numpy as np
from torch import Tensor

import gaugediff as gd
from gaugediff.analysis.breaking import breaking, pattern_in
from gaugediff.analysis.errors import Series
from gaugediff.analysis.invariance import symmetries_of
from gaugediff.analysis.patterns import patterns
from gaugediff.analysis.series import series_of
from gaugediff.analysis.streaming import joined
from gaugediff.analysis.tables import plus_minus
from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.backend import Backend
from studies.cascade_costs import UNRELAXED
from studies.jobs import Jobs
from studies.markdown import table
from studies.shipped import digest

_SHAPES = ((1, 1), (2, 1), (3, 1), (2, 2))
_COLUMNS = {
    "1x1": "the 1x1 loop has a grid of period 2 along one side",
    "2x1": "the 2x1 loop has a grid of period 2 along its short side",
    "3x1": "the 3x1 loop has a grid of period 2 along its short side",
    "2x2": "the 2x2 loop has a grid of period 2 along one side",
}
_RUNS: tuple[tuple[str, dict[str, float], int], ...] = (  # the model, changes to its sampler, and the samples
    ("su3_4d_beta6_cascade_small", UNRELAXED, 8),
    ("su3_4d_beta6_cascade_small", {}, 96),
    ("su3_4d_beta6_cascade", {}, 192),
    ("su3_4d_two_flavours_cascade", {}, 192),
)
_ENSEMBLES = (  # the theory, the size of an ensemble, and how many of them
    (gd.Theory("u1", "8x8", 2.0), 16, 500),
    (gd.Theory("su2", "4x6", 8.0), 256, 200),
    (gd.Theory("su2", "6x6", 2.0, "dbw2"), 128, 50),
    (gd.Theory("su3", "4x4x4x4", 6.0), 32, 50),
)


def sizes_in(model: ScoreModel, links: Tensor) -> list[str]:
    symmetries = symmetries_of(model.theory)
    found = joined(patterns(model.pack(x), symmetries, _SHAPES) for x in links.split(8))
    series = Series({"row": np.arange(len(links), dtype=float)}, patterns=found)
    sizes = [pattern_in(series, f"translation: {finding}") for finding in _COLUMNS.values()]
    return [plus_minus(x.size, x.error) for x in sizes]


def _cells(name: str, changes: dict[str, float], count: int, seed: int) -> list[str]:
    model = gd.load(name, lattice="8x8x8x8")
    samples = model.sample(count, sampler=changes, seed=seed, batch_size=32)
    return [f"{samples.staples:.0f}", *sizes_in(model, samples.links)]


def grid(jobs: Jobs) -> str:
    rows = []
    for name, changes, samples in _RUNS:
        count = 8 if jobs.quick else samples
        cells = jobs.kept(
            "grid", f"{digest(name)} {changes}", partial(_cells, name, changes, count, jobs.seed)
        )
        used = (gd.load(name).recipe.sampler | changes)["relax_steps"]
        rows.append([f"`{name}`", f"{used}{', as shipped' * (not changes)}", count, *cells])
    return table(["Model", "`relax_steps`", "Samples", "Staple sums", *_COLUMNS], rows)


def _alarms(theory: gd.Theory, size: int, ensembles: int, seed: int) -> list[int]:
    links = gd.generate(theory, size * ensembles, algorithm="heatbath", seed=seed)
    series = series_of(links.split(64), Backend(), ["1x1"], theory=theory)
    alarms = 0
    for rows in np.arange(len(links)).reshape(ensembles, size):
        found = breaking(
            Series({"row": np.zeros(size)}, patterns={key: x[rows] for key, x in series.patterns.items()})
        )
        alarms += bool(found and found.patterns)
    return [len(series.patterns), alarms]


def false_alarms(jobs: Jobs) -> str:
    rows = []
    for theory, size, most in _ENSEMBLES:
        count = 2 if jobs.quick else most
        found = jobs.kept(
            "false_alarms", f"{theory} {size}", partial(_alarms, theory, size, count, jobs.seed)
        )
        rows.append([theory, size, count, *found])
    return table(["Theory", "Configurations in each", "Ensembles", "Patterns", "False alarms"], rows)

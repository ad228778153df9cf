"""The cascade of 8^4 on a lattice of sixteen times that volume, beside the heat bath."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

import gaugediff as gd
from gaugediff.analysis.errors import Estimate, Series, estimate
from gaugediff.analysis.scales import reference_scale
from gaugediff.analysis.tables import with_error
from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import measure
from gaugediff.physics.topology import energy_and_charge
from studies.cascade_costs import hot, sampled
from studies.jobs import Jobs
from studies.markdown import table
from studies.shipped import digest

_MODEL = "su3_4d_beta6_cascade"
_LOOPS = ("1x1", "2x1", "2x2", "3x2", "3x3", "4x3", "4x4")
_TIMES = (2.5, 3.0, 3.5, 4.0)
_SAMPLES = 64
_CHAINS, _LENGTH, _THERMALISATION, _SPACING = 3, 32, 300, 20

Row = dict[str, float]


def observe(links: Field, times: Sequence[float] = _TIMES) -> Row:
    """The flow `times` lie around t0, and the charge is taken at the last."""
    row = {name: value.item() for name, value in measure(links, _LOOPS).items()}
    for begin, end in zip((0.0, *times), times, strict=False):
        links = wilson_flow(links, end - begin, 0.1)
        energy, charge = energy_and_charge(links)
        row[f"t2e {end}"] = end**2 * energy.item()
    return row | {"Q^2": charge.item() ** 2}


def _sample(model: ScoreModel, rng: torch.Generator) -> Row:
    return observe(sampled(model, 1, rng))


def _chain(model: ScoreModel, length: int, rng: torch.Generator) -> list[Row]:
    algorithm, links, rows = HeatBath(model.theory), hot(model, 1, rng), []
    for index in range(length):
        for _ in range(_SPACING if index else _THERMALISATION):
            links = algorithm.update(links, rng)[0]
        rows.append(observe(links))
    return rows


def estimates(rows: list[Row], chains: int | None = None) -> dict[str, Estimate]:
    series = Series({name: np.array([row[name] for row in rows]) for name in rows[0]}, chains=chains)
    times = [float(name.split()[1]) for name in series.values if name.startswith("t2e")]
    t2e = np.stack([series.values[f"t2e {time}"] for time in times], 1)
    found = {name: estimate(series, name) for name in _LOOPS}
    return found | {"t0": reference_scale(series, np.array(times), t2e), "Q^2": estimate(series, "Q^2")}


def _row(name: str, ours: Estimate, true: Estimate) -> list[str]:
    ratio = ours.mean / true.mean
    error = ratio * math.hypot(ours.error / ours.mean, true.error / true.mean)
    cells = (ours.mean, ours.error), (true.mean, true.error), (100 * (ratio - 1), 100 * error)
    return [name, *(with_error(*cell) for cell in cells)]


def compared(ours: dict[str, Estimate], true: dict[str, Estimate]) -> str:
    rows = [_row(name, ours[name], true[name]) for name in ours]
    return table(["Observable", "The cascade", "Heat bath", "Difference (%)"], rows)


@torch.no_grad()
def volume(jobs: Jobs) -> str:
    extent, count, length = (8, 6, 2) if jobs.quick else (16, _SAMPLES, _LENGTH)
    model, kept = gd.load(_MODEL, lattice=[extent] * 4), partial(jobs.kept, "volume")
    chains = [
        kept(f"chain {k}", partial(_chain, model, length, generator(jobs.seed, "chain", k)))
        for k in range(_CHAINS)
    ]
    samples = [
        kept(f"{digest(_MODEL)} {k}", partial(_sample, model, generator(jobs.seed, "sample", k)))
        for k in range(count)
    ]
    true = estimates([row for rows in zip(*chains, strict=True) for row in rows], _CHAINS)
    return compared(estimates(samples), true)

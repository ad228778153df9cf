"""Measures the coarse-to-fine models: their cost beside Monte Carlo's."""

import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gaugediff as gd
from gaugediff.analysis.pages import write_text
from gaugediff.analysis.tables import milliseconds
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.multiscale.blocking import interpolate
from gaugediff.multiscale.sampler import CascadeSampler
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import measure
from gaugediff.physics.topology import energy_and_charge
from studies.jobs import LOOPS, Jobs, run_study
from studies.markdown import table
from studies.shipped import digest, sample_shipped

_CHAINS = {"su3_4d_beta6_cascade_small": 256, "su3_4d_beta6_cascade": 64}
_NAMES = (*LOOPS, "3x2", "3x3", "polyakov_abs")
_GOAL, _MOST = 0.4, 4000  # sigma, which 64 chains tell from zero in the worst of eight, and staple sums
_LENGTHS = (60, 30, 15)  # leapfrog steps; what the first one costs limits the others
_LANES = 8

Start = Callable[[ScoreModel, int, torch.Generator], Field]
Targets = dict[str, tuple[float, float]]
"""The true mean and spread of each observable."""


def _cold(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    return model.backend.unit(model.theory.group, model.theory.lattice, count)


def _hot(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    return model.backend.haar(model.theory.group, model.theory.lattice, count, rng)


def _interpolated(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    sampler = build_sampler(model.recipe.sampler)
    assert isinstance(sampler, CascadeSampler)
    return interpolate(sampler.coarsest(model, _cold(model, count, rng), rng))


def _sampled(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    return build_sampler(model.recipe.sampler)(model, _hot(model, count, rng), rng).links


@dataclass(frozen=True)
class _Way:
    """A start, and then at least `least` updates."""

    start: Start
    algorithm: dict[str, object]
    least: int = 1


_BATH: dict[str, object] = {"name": "heatbath"}
_WAYS = {
    "The cascade alone": [_Way(_sampled, _BATH, 0)],
    "The cascade, then the heat bath": [_Way(_sampled, _BATH)],
    "Its coarse field, interpolated, then the heat bath": [_Way(_interpolated, _BATH)],
    **{
        f"{label}, {word} start": [_Way(start, algorithm) for algorithm in algorithms]
        for label, algorithms in (
            ("HMC", [{"name": "hmc", "steps": steps} for steps in _LENGTHS]),
            ("Heat bath", [_BATH]),
        )
        for word, start in (("cold", _cold), ("hot", _hot))
    },
}


def _worst_bias(pieces: list[Field], targets: Targets) -> float:
    rows = []
    for links in pieces:
        flowed = wilson_flow(links, min(links.lattice.extents) ** 2 / 32, 0.1)
        rows.append(measure(links, _NAMES) | {"flowed_energy": energy_and_charge(flowed)[0].numpy()})
    means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    return float(max(abs(mean - targets[name][0]) / targets[name][1] for name, mean in means.items()))


def _path(way: _Way, model: ScoreModel, chains: int, seed: int) -> Iterator[tuple[int, float, list[Field]]]:
    """The updates, the staple sums and the chains, after ever more updates."""
    rng, lattice = generator(seed, "relax"), model.theory.lattice
    with count_staples() as cost:
        pieces = [way.start(model, _LANES, rng) for _ in range(chains // _LANES)]
    algorithms = [build_algorithm(model.theory, way.algorithm) for _ in pieces]
    staples, done, goal = cost.per_sample(lattice, chains), 0, way.least
    while True:
        with count_staples() as cost:
            for index in range(done, goal):
                pieces = [each.warm_up(x, rng, index) for each, x in zip(algorithms, pieces, strict=True)]
        staples += cost.per_sample(lattice, chains)
        yield goal, staples, pieces
        done, goal = goal, max(goal + 1, round(1.3 * goal))


def _cheapest(
    ways: list[_Way], model: ScoreModel, targets: Targets, chains: int, seed: int
) -> dict[str, float]:
    """The first point within the goal, or else the last one that was tried."""
    best: dict[str, float] = {}
    for number, way in enumerate(ways):
        limit = best["staples"] if best.get("bias", np.inf) < _GOAL else _MOST
        for updates, staples, pieces in _path(way, model, chains, seed):
            if staples > limit:
                break
            if staples < 100 and way.algorithm is not _BATH:
                continue  # measuring would take longer than the updates
            point = {
                "way": number,
                "updates": updates,
                "staples": staples,
                "bias": _worst_bias(pieces, targets),
            }
            if point["bias"] < _GOAL or best.get("bias", np.inf) >= _GOAL:
                best = point
            if point["bias"] < _GOAL or not way.least:
                break
    return best


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times) / _LANES


def _cell(way: _Way, point: dict[str, float], model: ScoreModel) -> str:
    """Times are taken now, since a resumed study has points from a machine in another state."""
    rng, algorithm = generator(0), build_algorithm(model.theory, way.algorithm)
    start = _seconds(partial(way.start, model, _LANES, rng)) if way.start not in (_hot, _cold) else 0.0
    seconds = start + point["updates"] * _seconds(partial(algorithm.update, _hot(model, _LANES, rng), rng))
    cost = f"{point['staples']:.0f} ({milliseconds(seconds)} ms)"
    steps = f", {way.algorithm['steps']} steps" if "steps" in way.algorithm else ""
    return cost + steps if point["bias"] < _GOAL else f"{point['bias']:.1f} sigma off at {cost}"


def _targets(jobs: Jobs, name: str) -> Targets:
    """From the reference that the model's own accuracy is measured against."""
    rows = sample_shipped(jobs, name, 2).verdict.observables
    return {key: (row.target.mean, row.target.spread) for key, row in rows.items()}


def _kept(path: Path, key: str, make: Callable[[], Any]) -> Any:
    known = json.loads(path.read_text()) if path.exists() else {}
    if key not in known:
        known[key] = make()
        write_text(path, json.dumps(known, indent=1))
    return known[key]


@torch.no_grad()
def costs(jobs: Jobs) -> str:
    columns, kept = dict[str, list[str]](), partial(_kept, jobs.folder / f"costs_{jobs.seed}.json")
    for name, chains in _CHAINS.items():
        model, targets = gd.load(name), kept(name, partial(_targets, jobs, name))
        cells = columns[str(model.theory.lattice)] = []
        for label, ways in _WAYS.items():
            key = f"{name}: {label} {'' if ways[0].start in (_hot, _cold) else digest(name)}"
            point = kept(
                key, partial(_cheapest, ways, model, targets, _LANES if jobs.quick else chains, jobs.seed)
            )
            cells.append(_cell(ways[point["way"]], point, model))
    return table(["Method", *columns], [list(row) for row in zip(_WAYS, *columns.values(), strict=True)])


if __name__ == "__main__":
    run_study("cascade", __doc__, [costs], seed=11, trains=False)

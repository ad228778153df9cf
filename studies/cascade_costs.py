"""What a new configuration of a given accuracy costs: the cascade beside Monte Carlo, on three lattices."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import torch
from matplotlib.figure import Figure

import gaugediff as gd
from gaugediff.analysis.plots import BLUE, GREEN, PURPLE, RED, add_legend, panels
from gaugediff.analysis.tables import milliseconds
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.multiscale.blocking import interpolate
from gaugediff.multiscale.sampler import CascadeSampler
from gaugediff.multiscale.tuning import KNOBS
from gaugediff.physics.flow import smoothing_time, wilson_flow
from gaugediff.physics.observables import measure
from gaugediff.physics.topology import energy_and_charge
from studies.jobs import LOOPS, Jobs
from studies.markdown import table
from studies.shipped import digest
from studies.timing import large_batches, repeated, threads

_LATTICES = {  # by extent: the model, the chains, and HMC's leapfrog steps, the likeliest first
    4: ("su3_4d_beta6_cascade_small", 256, (15, 30, 8)),
    6: ("su3_4d_beta6_cascade", 128, (30, 60, 15)),
    8: ("su3_4d_beta6_cascade", 96, (30, 60, 15)),
}
_NAMES = (*LOOPS, "3x2", "3x3", "polyakov_abs")
_GOAL, _MOST = 0.4, 6000  # sigma, which so many chains tell from zero in the worst of eight, and staple sums
_LANES = 8
UNRELAXED = {"relax_steps": 0} | {name: 1.0 for name in KNOBS if name.endswith("gain")}
"""The gains are tuned together with the relaxation, and go with it."""

Start = Callable[[ScoreModel, int, torch.Generator], Field]
Targets = dict[str, tuple[float, float]]
"""The true mean and spread of each observable."""


def cold(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    return model.backend.unit(model.theory.group, model.theory.lattice, count)


def hot(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    return model.backend.haar(model.theory.group, model.theory.lattice, count, rng)


def interpolated(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    sampler = build_sampler(model.recipe.sampler | UNRELAXED)
    assert isinstance(sampler, CascadeSampler)
    return interpolate(sampler.coarsest(model, cold(model, count, rng), rng))


def sampled(model: ScoreModel, count: int, rng: torch.Generator) -> Field:
    """Without the relaxation, which any Monte Carlo that follows makes needless."""
    return build_sampler(model.recipe.sampler | UNRELAXED)(model, hot(model, count, rng), rng).links


@dataclass(frozen=True)
class _Way:
    """A start, and then at least `least` updates: of HMC with that many `steps`, or else of the heat bath."""

    start: Start
    style: tuple[str, str]
    steps: int = 0
    least: int = 1

    @property
    def algorithm(self) -> dict[str, object]:
        return {"name": "hmc", "steps": self.steps} if self.steps else {"name": "heatbath"}


@dataclass(frozen=True)
class _Point:
    steps: int
    updates: int
    staples: float
    bias: float


_WAYS = {
    "Cascade": _Way(sampled, (RED, "-"), least=0),
    "Cascade, then heat bath": _Way(sampled, (RED, ":"), least=2),
    "Coarse field, then heat bath": _Way(interpolated, (PURPLE, "-")),
    "HMC, cold": _Way(cold, (BLUE, "-"), steps=1),
    "HMC, hot": _Way(hot, (BLUE, "--"), steps=1),
    "Heat bath, cold": _Way(cold, (GREEN, "-")),
    "Heat bath, hot": _Way(hot, (GREEN, "--")),
}


def _loops(pieces: list[Field]) -> dict[str, np.ndarray]:
    rows = [measure(links, _NAMES) for links in pieces]
    return {name: np.concatenate([row[name] for row in rows]) for name in _NAMES}


def _energy(pieces: list[Field]) -> dict[str, np.ndarray]:
    flowed = (wilson_flow(links, smoothing_time(links.lattice), 0.1) for links in pieces)
    return {"flowed_energy": np.concatenate([energy_and_charge(links)[0].numpy() for links in flowed])}


def _targets(model: ScoreModel, count: int, seed: int) -> Targets:
    links = gd.generate(model.theory, count, algorithm="heatbath", chains=16, seed=seed)
    pieces = [model.pack(piece) for piece in links.split(_LANES)]
    return {name: (x.mean(), x.std(ddof=1)) for name, x in (_loops(pieces) | _energy(pieces)).items()}


def _worst_bias(pieces: list[Field], targets: Targets) -> float:
    """Or a lower bound, if the loops alone miss the goal: the flow is dear."""

    def worst(values: Mapping[str, np.ndarray]) -> float:
        return float(max(abs(x.mean() - targets[name][0]) / targets[name][1] for name, x in values.items()))

    bias = worst(_loops(pieces))
    return bias if bias >= _GOAL else max(bias, worst(_energy(pieces)))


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


def _cheapest(ways: list[_Way], model: ScoreModel, targets: Targets, chains: int, seed: int) -> _Point:
    """The first point within the goal, or else the last one that was tried."""
    best = _Point(0, 0, _MOST, np.inf)
    for way in ways:
        limit = best.staples if best.bias < _GOAL else _MOST
        for updates, staples, pieces in _path(way, model, chains, seed):
            if staples > limit:
                break
            if staples < 100 and way.steps:
                continue  # measuring would take longer than the updates
            point = _Point(way.steps, updates, staples, _worst_bias(pieces, targets))
            if point.bias < _GOAL or best.bias >= _GOAL:
                best = point
            if point.bias < _GOAL or not way.least:
                break
    return best


def _fastest(work: Callable[[int], Callable[[], object]], model: ScoreModel) -> float:
    """Seconds for one configuration, where `work(batch)` prepares a call."""
    batches = [32] if model.theory.lattice.links < 10_000 else large_batches()
    return min(repeated(work(batch), batch)() for batch in batches for _ in range(2))


@cache
def _start_seconds(start: Start, model: ScoreModel) -> float:
    return 0.0 if start in (hot, cold) else _fastest(lambda n: partial(start, model, n, generator(0)), model)


def _seconds(way: _Way, point: _Point, model: ScoreModel) -> float:
    """Times are taken now, since a resumed study has points from a machine in another state."""
    algorithm, rng = build_algorithm(model.theory, replace(way, steps=point.steps).algorithm), generator(0)
    with threads(1):
        update = _fastest(lambda n: partial(algorithm.update, hot(model, n, rng), rng), model)
        return _start_seconds(way.start, model) + point.updates * update


def _cell(point: _Point, seconds: float) -> str:
    cost = f"{point.staples:.0f} ({milliseconds(seconds)} ms)"
    steps = f", {point.steps} steps" if point.steps else ""
    return cost + steps if point.bias < _GOAL else f"over {cost}"


def _figure(results: Mapping[str, Mapping[int, tuple[_Point, float]]]) -> Figure:
    figure, axes = panels(["Staple sums", "Seconds on one core"], "Extent L of the lattice L^4", 4.2, 3.8)
    for label, row in results.items():
        reached = {
            extent: (point.staples, seconds) for extent, (point, seconds) in row.items() if point.bias < _GOAL
        }
        colour, line = _WAYS[label].style
        for k, panel in enumerate(axes):
            panel.plot(list(reached), [x[k] for x in reached.values()], "o" + line, color=colour, label=label)
            panel.set(yscale="log", xticks=list(row))
    return add_legend(figure, 3)


def points(jobs: Jobs, extent: int) -> Iterator[tuple[str, _Point, ScoreModel]]:
    (name, chains, lengths), kept = _LATTICES[extent], partial(jobs.kept, "costs")
    model, chains = gd.load(name, lattice=[extent] * 4), _LANES if jobs.quick else chains
    targets = kept(f"{extent}", partial(_targets, model, 8 * chains, jobs.seed))
    for label, way in _WAYS.items():
        tried = lengths[:2] if way.start is hot else lengths  # from a hot start, the shortest is hopeless
        ways = [replace(way, steps=steps) for steps in tried] if way.steps else [way]
        key = f"{extent}: {label} {'' if way.start in (hot, cold) else digest(name)}"
        found = kept(key, lambda: vars(_cheapest(ways, model, targets, chains, jobs.seed)))  # noqa: B023
        yield label, _Point(**found), model


@torch.no_grad()
def costs(jobs: Jobs) -> str:
    results: dict[str, dict[int, tuple[_Point, float]]] = {label: {} for label in _WAYS}
    extents = list(_LATTICES)[: 1 if jobs.quick else None]
    for extent in extents:
        for label, point, model in points(jobs, extent):
            results[label][extent] = point, _seconds(_WAYS[label], point, model)
    jobs.save("cascade_cost", _figure(results))
    rows = [[label, *(_cell(*cell) for cell in row.values())] for label, row in results.items()]
    return table(["Method", *(f"{extent}^4" for extent in extents)], rows)

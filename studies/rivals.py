"""What Monte Carlo takes for a new configuration that is about as good as a model's sample."""

from collections.abc import Iterable
from functools import partial
from itertools import product

import torch
from torch import Tensor

import gaugediff as gd
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.algorithms import build_algorithm
from studies.jobs import Jobs
from studies.rows import LOOPS, Row
from studies.timing import compared, repeated, threads

GOAL = 0.3  # sigma: what these chains can tell from zero, in the worst of eight observables
_MOST = 4000  # staple sums


def _is_large(theory: gd.Theory) -> bool:
    return theory.lattice.links > 10_000


def _batch(theory: gd.Theory) -> int:
    return 8 if _is_large(theory) else 32


def _loops(links: Tensor) -> dict[str, Tensor]:
    return gd.measure(links, (*LOOPS, "3x2", "3x3", "polyakov_abs"))


def _energy(links: Tensor) -> dict[str, Tensor]:
    """In four dimensions: `flowed_energy`, but by the faster adaptive flow."""
    return gd.measure(gd.flow(links, links.shape[1] ** 2 / 32), "clover_energy") if links.dim() == 8 else {}


def _is_within_goal(links: Tensor, true: dict[str, Tensor]) -> bool:
    """The flow is dear, so it waits until the loops are right."""
    return all(
        abs(x.mean() - true[name].mean()) < GOAL * true[name].std()
        for observe in (_loops, _energy)
        for name, x in observe(links).items()
    )


@torch.no_grad()
def _thermalising(theory: gd.Theory, way: Row, chains: int, true: Row, limit: float, seed: int) -> Row | None:
    """The first look at which the chains are within the goal. The updates grow by 20% between looks."""
    rng, batch, backend = generator(seed, "rivals"), _batch(theory), Backend()
    start = partial(backend.haar, rng=rng) if way["start"] == "hot" else backend.unit
    pieces = [start(theory.group, theory.lattice, min(batch, chains)) for _ in range(0, chains, batch)]
    algorithms = [build_algorithm(theory, way["algorithm"]) for _ in pieces]
    updates, look, staples = 0, 1, 0.0
    while staples < limit:
        with count_staples() as cost:
            pieces = [each.warm_up(x, rng, updates) for each, x in zip(algorithms, pieces, strict=True)]
        updates, staples = updates + 1, staples + cost.per_sample(theory.lattice, chains)
        if updates >= look and staples <= limit:
            if _is_within_goal(torch.cat([x.unpack() for x in pieces]), true):
                return {"staples": staples, "start": way["start"], "steps": way["algorithm"].get("steps")}
            look = round(1.2 * updates)
    return None


def _cheapest(jobs: Jobs, theory: gd.Theory) -> Row:
    """Of each algorithm's starts and trajectory lengths. The likeliest are first, and cut others short."""
    chains = jobs.size(128 if _is_large(theory) else 256, 8)
    links = gd.read(jobs.heat_bath(theory, 4 * chains, 8, 200, 20))
    true, row = _loops(links) | _energy(links), {"theory": str(theory), "chains": chains, "goal": GOAL}
    starts = ["cold"] if _is_large(theory) else ["cold", "hot"]  # hot ones take several times as long on 8^4
    lengths = [30, 60, 15] if _is_large(theory) else [15, 30, 8]
    algorithms: Row = {
        "hmc": [{"name": "hmc", "steps": n} for n in lengths],
        "heat_bath": [{"name": "heatbath"}],
    }
    for name, choices in algorithms.items():
        best: Row = {"staples": None}
        for start, algorithm in product(starts, choices):
            way, limit = {"start": start, "algorithm": algorithm}, best["staples"] or jobs.size(_MOST, 30)
            best = _thermalising(theory, way, chains, true, limit, jobs.seed) or best
        row |= {f"{name}_{key}": x for key, x in best.items()}
    return row


def counts(jobs: Jobs, models: Iterable[str]) -> list[Row]:
    """The staple sums of HMC and of the heat bath, or none if they miss the goal."""
    theories = {name: gd.load(name).theory for name in models}
    return [
        {"model": name} | jobs.kept("rivals", str(theory), partial(_cheapest, jobs, theory))
        for name, theory in theories.items()
    ]


@torch.no_grad()
def times(jobs: Jobs, name: str) -> Row:
    """On one thread: the time of a model's sample, beside that of a staple sum in each algorithm."""
    model, rng = gd.load(name), generator(0)
    theory, batch = model.theory, jobs.size(_batch(model.theory), 1)
    timers = {"sample": repeated(partial(model.sample, batch, seed=0), batch)}
    links = model.sample(batch, seed=0).links
    algorithms: Row = {"hmc": {"name": "hmc", "steps": 30}, "heat_bath": {"name": "heatbath"}}
    for label, settings in algorithms.items():
        update = partial(build_algorithm(theory, settings).update, model.pack(links), rng)
        with count_staples() as cost:
            update()
        timers[f"{label}_staple"] = repeated(update, batch * cost.per_sample(theory.lattice, batch))
    with threads(1):
        return {"model": name} | compared(timers, jobs.size(3, 1))

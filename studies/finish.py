"""Measures how often the bound of an automatic finish holds, where the truth is known."""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gaugediff as gd
from gaugediff.analysis.finish.convergence import Convergence, convergence
from gaugediff.analysis.finish.watch import PATTERN, Look, Watch, joined
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.physics.exact import exact_mean
from studies.jobs import Jobs, run_study
from studies.rows import Row

_U1, _SU2, _SU3 = (
    gd.Theory("u1", "16x16", 8.0),
    gd.Theory("su2", "16x12", 16.0),
    gd.Theory("su3", "8x8", 24.0),
)
_SHORT_HMC = {"name": "hmc", "steps": 4}
_POOL = 8192
_RUNS = {4: 40, 64: 20, 512: 5}
"""By the configurations in each."""

Start = Callable[[gd.Theory, int, torch.Generator], Tensor]


@cache
def _pool(theory: gd.Theory, size: int = _POOL) -> Tensor:
    return gd.generate(theory, size, algorithm=fastest_algorithm(theory), seed=0, chains=256)


def _drawn(theory: gd.Theory, count: int, rng: torch.Generator) -> Tensor:
    return _pool(theory)[torch.randperm(_POOL, generator=rng)[:count]]


def cold(theory: gd.Theory, count: int, rng: torch.Generator) -> Tensor:
    return Backend().unit(theory.group, theory.lattice, count).unpack()


def hot(theory: gd.Theory, count: int, rng: torch.Generator) -> Tensor:
    return Backend().haar(theory.group, theory.lattice, count, rng).unpack()


def _at(factor: float, theory: gd.Theory, count: int, rng: torch.Generator) -> Tensor:
    return _drawn(theory.at(factor * theory.beta), count, rng)


def with_long_waves(links: Tensor, beta: float, excess: float, rng: torch.Generator) -> Tensor:
    """U(1) in two dimensions, with `excess` times more variance in the longest waves of the flux alone."""
    angles = torch.zeros(links.shape[:4])
    for mu, extent in enumerate(links.shape[1:3]):
        size = math.sqrt(2 * excess / (beta * angles[0, ..., 0].numel())) / (2 * math.sin(math.pi / extent))
        turns = torch.polar(torch.ones(extent), math.tau * torch.arange(extent) / extent)
        wave = torch.view_as_complex(torch.randn(len(links), 1, 2, generator=rng)) * turns
        angles[..., 1 - mu] = size * wave.real.unsqueeze(2 - mu)
    return links * torch.polar(torch.ones_like(angles), angles)[..., None, None]


def _wavy(theory: gd.Theory, count: int, rng: torch.Generator) -> Tensor:
    return with_long_waves(_drawn(theory, count, rng), theory.beta, 1.0, rng)


_CASES: list[tuple[gd.Theory, str, Start, str, Any]] = [
    (_SU3, "cold", cold, "HMC", "hmc"),
    (_SU3, "hot", hot, "heat bath", "heatbath"),
    (_SU2, "beta 10% too high", partial(_at, 1.1), "HMC of 4 steps", _SHORT_HMC),
    (_SU2, "beta 10% too low", partial(_at, 0.9), "heat bath", "heatbath"),
    (_U1, "long waves too strong", _wavy, "HMC of 4 steps, with winding", _SHORT_HMC | {"winding": True}),
    (_U1, "cold", cold, "heat bath with winding", None),
    (_U1, "cold, so its frozen charge is wrong", cold, "heat bath", "heatbath"),
]


@cache
def _truth(theory: gd.Theory) -> dict[str, tuple[Any, float]]:
    """Means and spreads. The means of loops and charges are exact, and the rest are those of the pool."""
    watch, backend = Watch(theory, _POOL), Backend()
    look = joined([watch.look(backend.pack(links, theory.group), 0) for links in _pool(theory).split(256)])
    found = {name: x[:, 0] for name, x in look.items() if not name.startswith(PATTERN)}
    exact = {name: exact_mean(theory, name) for name in found}
    return {name: (x.mean() if exact[name] is None else exact[name], x.std()) for name, x in found.items()}


def _outcome(seen: Convergence, biases: dict[str, float]) -> list[float]:
    """Its updates and bound, the worst bias among those that it vouches for, and whether it inherits any."""
    vouched = [abs(biases[name]) for name, row in seen.observables.items() if row.state == "settled"]
    return [seen.updates, min(seen.bound, 1e9), max(vouched, default=0.0), bool(seen.inherited)]


def _summary(outcomes: list[list[float]]) -> Row:
    """Medians and counts. A run that reaches its limit gives no bound."""
    updates, bounds, biases, inherits = np.array(outcomes).T
    given = bounds < 1e9
    row = {"runs": len(outcomes), "updates": np.median(updates), "inherited": int(inherits.sum())}
    row |= {"bounds": given.sum(), "held": np.sum(biases[given] <= bounds[given])}
    return row | (
        {"bound": np.median(bounds[given]), "bias": np.median(biases[given])} if given.any() else {}
    )


def _finished(theory: gd.Theory, start: Start, algorithm: Any, count: int, runs: int, seed: int) -> list:
    outcomes, tuning = [], None
    for run in range(runs):
        links = start(theory, count, generator(seed, "start", count, run))
        with warnings.catch_warnings(action="ignore"):
            done = gd.evolve(theory, links, "auto", algorithm=algorithm, seed=seed + run, tuning=tuning)
        seen, tuning = done.convergence, done.tuning
        assert seen is not None
        biases = {name: (seen.observables[name].means[-1] - x) / s for name, (x, s) in _truth(theory).items()}
        outcomes.append(_outcome(seen, biases))
    return outcomes


def _gauge_fields(jobs: Jobs, special: bool) -> list[Row]:
    """The bias is that of the finished configurations' own mean, and so includes its statistical error."""
    rows = []
    for (theory, words, start, name, algorithm), (count, runs) in product(_CASES, _RUNS.items()):
        if theory.group.special == special and (count == 4 or not jobs.quick):
            measure = partial(_finished, theory, start, algorithm, count, jobs.size(runs, 1), jobs.seed)
            found = jobs.kept("gauge_fields", f"{theory} {words} {name} {count}", measure)
            case = {"theory": theory, "start": words, "algorithm": name, "configurations": count}
            rows.append(case | _summary(found))
    return rows


def special_unitary(jobs: Jobs) -> list[Row]:
    return _gauge_fields(jobs, special=True)


def abelian(jobs: Jobs) -> list[Row]:
    return _gauge_fields(jobs, special=False)


def two_modes(
    count: int, slow: float, share: float, offset: float, rng: np.random.Generator
) -> tuple[Convergence, float]:
    """The finish of one number, and its true bias at the end.

    The number is a sum of two Gaussian modes. One forgets in a single update. The other has a `share` of the
    variance, forgets in `slow` updates, and starts `offset` of its own sigmas away.
    """
    mode, looks = offset + rng.normal(size=count), dict[int, Look]()
    for updates in [0, *(2**k for k in range(3, 11))]:
        kept = math.exp(-(updates - max(looks, default=0)) / slow)
        mode = kept * mode + math.sqrt(1 - kept**2) * rng.normal(size=count)
        value = math.sqrt(share) * mode + math.sqrt(1 - share) * rng.normal(size=count)
        looks[updates] = {"x": value[:, None]}
        if updates >= 16 and (seen := convergence(looks, _U1.group)).is_done:
            break
    return seen, math.sqrt(share) * offset * math.exp(-updates / slow)


def slow_modes(jobs: Jobs) -> list[Row]:
    """Where the method must fail: a slow mode that has only a small share in all that is watched."""
    rows, rng = [], np.random.default_rng(jobs.seed)
    for share, count, slow in product((1.0, 0.3, 0.05), (64, 1024), (20, 200)):
        offsets = [0.3, 1.0, 3.0] * jobs.size(100, 1)
        found = (two_modes(count, slow, share, offset, rng) for offset in offsets)
        case = {"share": share, "configurations": count, "slow_updates": slow}
        rows.append(case | _summary([_outcome(seen, {"x": x}) for seen, x in found]))
    return rows


if __name__ == "__main__":
    run_study("finish", __doc__, [slow_modes, special_unitary, abelian], seed=5)

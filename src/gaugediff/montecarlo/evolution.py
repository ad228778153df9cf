"""A set number of exact updates from given links, with the history of observables."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.montecarlo.interface import TUNING, Algorithm
from gaugediff.physics.observables import Observables, evaluate
from gaugediff.physics.theory import Theory

if TYPE_CHECKING:
    from gaugediff.analysis.finish.convergence import Convergence

_TUNED_LINKS = 1 << 16  # in all the copies that tune, which are from 2 to 16


@dataclass(frozen=True, repr=False, eq=False)
class Evolution:
    """Configurations after exact Monte Carlo updates, and what was seen on the way."""

    links: Tensor
    """(B, *L, D, N, N). Row i comes from row i of the start."""
    history: dict[str, Tensor]
    """Each observable as float64 (updates + 1, B), beginning with the start."""
    updates: int
    acceptance: float
    """The share of all updates that were accepted."""
    staples: float
    """Staple sums for one configuration, without the tuning and the observables."""
    seconds: float
    """For one configuration, likewise."""
    tuning: dict[str, Any]
    """What the algorithm ran with, such as its `step_size`."""
    log_weights: Tensor | None = None
    """Those of a model's samples, which exact updates keep valid."""
    convergence: "Convergence | None" = None
    """What "auto" saw."""

    def __repr__(self) -> str:
        cost = f"acceptance {self.acceptance:.0%}; {self.staples:.0f} staple sums each"
        lines = [f"<{len(self.links)} configurations after {self.updates} updates; {cost}>"]
        kind = "mean" if self.log_weights is None else "unweighted mean"
        lines += [
            f"{name}: {kind} {x[0].mean():.6g} -> {x[-1].mean():.6g}" for name, x in self.history.items()
        ]
        return "\n".join([*lines, *map(str, filter(None, [self.convergence]))])


@torch.no_grad()
def tune(algorithm: Algorithm, theory: Theory, backend: Backend, links: Tensor, rng: torch.Generator) -> None:
    """As thermalisation does, but on copies of a few of the links, since tuning is not exact."""
    if not algorithm.is_tunable:
        return
    count = min(16, max(2, _TUNED_LINKS // theory.lattice.links))
    copies = backend.pack(links[torch.arange(count) % len(links)], theory.group)
    for index in range(TUNING):
        copies = algorithm.warm_up(copies, rng, index)


@torch.no_grad()
def run_updates(
    algorithm: Algorithm,
    theory: Theory,
    links: Field,
    updates: int,
    rng: torch.Generator,
    names: Observables,
    observe: Callable[[int, Field], None] = lambda updates, links: None,
) -> Evolution:
    """Cautious ones, since the start may be far from equilibrium."""
    rows, staples, seconds = [evaluate(links, names, theory.fermions)], 0.0, 0.0
    accepted: Tensor | int = 0
    observe(0, links)
    for index in range(updates):
        start = time.perf_counter()
        with count_staples() as cost:
            links, kept = algorithm.cautious_update(links, rng)
        accepted, staples = accepted + kept.sum(), staples + cost.per_sample(theory.lattice, links.batch)
        seconds += (time.perf_counter() - start) / links.batch
        rows.append(evaluate(links, names, theory.fermions))
        observe(index + 1, links)
    history = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
    acceptance = float(accepted) / (updates * links.batch) if updates else 1.0
    return Evolution(links.unpack(), history, updates, acceptance, staples, seconds, dict(algorithm.tuning))


def side_by_side(parts: list[Evolution]) -> Evolution:
    """The same updates of successive batches."""
    links = torch.cat([part.links for part in parts])
    means: dict[str, Any] = {
        key: sum(getattr(part, key) * len(part.links) for part in parts) / len(links)
        for key in ("acceptance", "staples", "seconds")
    }
    history = {name: torch.cat([part.history[name] for part in parts], 1) for name in parts[0].history}
    return replace(parts[0], links=links, history=history, **means)


def in_sequence(first: Evolution, second: Evolution) -> Evolution:
    """The second goes on from the first."""
    updates = first.updates + second.updates
    return replace(
        second,
        history={name: torch.cat([x, second.history[name][1:]]) for name, x in first.history.items()},
        updates=updates,
        acceptance=(first.acceptance * first.updates + second.acceptance * second.updates) / updates,
        staples=first.staples + second.staples,
        seconds=first.seconds + second.seconds,
    )

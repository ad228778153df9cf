"""How Monte Carlo approaches equilibrium from a hot or cold start: the baseline for a sampler's cost."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.problems import unknown


@dataclass(frozen=True)
class Relaxation:
    """Row 0 is the start. Costs are cumulative and per chain, (T,); values are (T, chains)."""

    staples: np.ndarray
    seconds: np.ndarray
    values: dict[str, np.ndarray]


@torch.no_grad()
def relax(
    theory: Theory,
    algorithm: Mapping[str, Any],
    backend: Backend,
    start: str,
    updates: int,
    chains: int,
    seed: int,
    names: Sequence[str],
) -> Relaxation:
    """Thermalise as `Chains` does, and measure after every update."""
    if start not in ("hot", "cold"):
        raise unknown("start", start, ("hot", "cold"))
    rng, updater = generator(seed, "relax", start, device=backend.device), build_algorithm(theory, algorithm)
    links = backend.unit(theory.group, theory.lattice, chains)
    build_algorithm(theory, algorithm).warm_up(links.haar(rng), rng, updates)  # compiles outside the timing
    links = links.haar(rng) if start == "hot" else links
    rows, staples, seconds = [measure(links, names)], [0.0], [0.0]
    for index in range(updates):
        clock = time.perf_counter()
        with count_staples() as cost:
            links = updater.warm_up(links, rng, index)
        seconds.append((time.perf_counter() - clock) / chains)
        staples.append(cost.per_sample(theory.lattice, chains))
        rows.append(measure(links, names))
    values = {name: np.array([row[name] for row in rows]) for name in names}
    return Relaxation(np.cumsum(staples), np.cumsum(seconds), values)

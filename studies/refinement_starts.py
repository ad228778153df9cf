"""HMC with two flavours on 8^3x16, from several kinds of start."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import gaugediff as gd
from gaugediff.analysis.streaming import joined
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics import dirac
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import measure, polyakov_loop
from gaugediff.physics.topology import energy_and_charge
from gaugediff.storage.hdf5 import Ensemble
from studies import fermion_chains, shipped
from studies.jobs import Jobs
from studies.refinement_runs import kept

QUENCHED = (5.75, 5.77, 5.79)
"""Couplings without fermions. The chains start from the middle one."""
BATH_UPDATES = 60
COLD_UNTESTED = 10
"""The first trajectories from a cold start, of which none would pass the test."""
_LOOPS = ("1x1", "2x2", "3x3")


def theory_of(jobs: Jobs) -> gd.Theory:
    return fermion_chains.THEORY.on("4x4x4x8" if jobs.quick else "8x8x8x16")


def on_half(jobs: Jobs) -> tuple[Path, dict[str, Any]]:
    """The chains on 8^4 that the cascade is judged by."""
    return fermion_chains.chains(replace(jobs, seed=shipped.SEED))


def algorithm_of(jobs: Jobs) -> HMC:
    """Tuned for equilibrium, at no cost to any start. The step of 8^4 shrinks as the volume's fourth root."""
    tuned = on_half(jobs)[1]["tuned"]
    algorithm = HMC(theory_of(jobs), 2 if jobs.quick else fermion_chains.STEPS, hasenbusch=0.7)
    algorithm.tuning = tuned | {"step_size": tuned["step_size"] * 2**-0.25}
    return algorithm


def cold(jobs: Jobs, count: int, seed: int) -> Tensor:
    return Backend().unit(theory_of(jobs).group, theory_of(jobs).lattice, count).unpack()


def quenched(jobs: Jobs, count: int, seed: int, beta: float = QUENCHED[1]) -> Tensor:
    theory = gd.Theory("su3", theory_of(jobs).lattice, beta)
    return gd.evolve(theory, cold(jobs, count, seed), BATH_UPDATES, seed=seed).links


def repeated(jobs: Jobs, count: int, seed: int) -> Tensor:
    """From the middle or the end of the chains on 8^4, so that two batches are independent."""
    source = Ensemble(on_half(jobs)[0])
    end = len(source) // (1 + seed % 2)
    half = source.read(slice(end - count, end))
    return quenched(jobs, count, seed) if jobs.quick else torch.cat([half, half], 4)


def cascade(jobs: Jobs, count: int, seed: int, **sampler: float) -> Tensor:
    model = gd.load(fermion_chains.MODEL, lattice=theory_of(jobs).lattice)
    return model.sample(count, sampler=sampler, seed=seed).links


def tapered(jobs: Jobs, count: int, seed: int) -> Tensor:
    """With smoother short waves, as the Schwinger-Dyson identity of other samples asked for."""
    return cascade(jobs, count, seed, relax_taper=0.15)


def _observed(links: Field) -> dict[str, np.ndarray]:
    energy, charge = energy_and_charge(wilson_flow(links, 2.0, None))
    lines = torch.stack([polyakov_loop(links, mu) for mu in range(3)])
    found = {"flowed_energy": energy, "charge_squared": charge**2, "polyakov_space": lines.real.mean(0)}
    return measure(links, _LOOPS) | {name: values.numpy() for name, values in found.items()}


PLAN = {
    **{f"hmc_{start}_{k}": (8, 4 if k else 20) for k in range(5) for start in ("cascade", "quenched")},
    **{"hmc_repeated_0": (8, 20), "hmc_repeated_1": (8, 20), "hmc_cold_0": (2, 48)},
    **{f"hmc_tapered_{k}": (8, 4) for k in range(5, 10)},
}
"""Batches, each with its number of chains and of trajectories. The long ones also give the equilibrium."""
_STARTS: dict[str, Callable[..., Tensor]] = {
    start.__name__: start for start in (cascade, tapered, quenched, repeated, cold)
}


@torch.no_grad()
def _evolved(jobs: Jobs, name: str) -> dict[str, Any]:
    (_, start, batch), (count, length) = name.split("_"), PLAN[name]
    theory, algorithm, seed = theory_of(jobs), algorithm_of(jobs), 100 * jobs.seed + int(batch)
    links = Backend().pack(_STARTS[start](jobs, count := jobs.size(count, 2), seed), theory.group)
    rng, costs, solves, solve = generator(seed, start), [], list[float](), dirac.conjugate_gradients

    def observed() -> dict[str, np.ndarray]:
        """The identity shows the faults of the shortest waves, which only the first trajectories have."""
        return _observed(links) | ({"identity": theory.schwinger_dyson(links).numpy()} if length <= 4 else {})

    def counting(*arguments: Any) -> tuple[Tensor, Tensor]:
        solves.append((found := solve(*arguments))[1].double().mean().item())
        return found

    rows, quarks = [observed()], [measure(links, ["condensate"], theory.fermions)["condensate"]]
    for index in range(length):
        solves.clear()
        with patch.object(dirac, "conjugate_gradients", counting), count_staples() as cost:
            if start == "cold" and index < COLD_UNTESTED:
                links, accepted = algorithm._propose(links, algorithm.step_size, rng)[0], torch.ones(count)
            else:
                links, accepted = algorithm.update(links, rng)
        staples = cost.per_sample(theory.lattice, count)
        costs.append([staples, accepted.double().mean().item(), np.mean(solves)])
        rows.append(observed())
    if length > 4:
        quarks.append(measure(links, ["condensate"], theory.fermions)["condensate"])
    history = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    spent = dict(zip(("staples", "acceptance", "iterations"), np.array(costs).T, strict=True))
    return {"history": history, "condensate": quarks} | spent


def histories(jobs: Jobs) -> list[dict[str, Any]]:
    """In the order of the `PLAN`. An observable's `history` is (trajectories + 1, chains)."""
    return [kept(jobs, name, partial(_evolved, jobs, name)) for name in PLAN]


@torch.no_grad()
def _scanned(jobs: Jobs) -> dict[str, dict[str, np.ndarray]]:
    group, seeds = theory_of(jobs).group, range(100 * jobs.seed + 10, 100 * jobs.seed + jobs.size(15, 11))
    return {
        str(beta): joined(_observed(Backend().pack(quenched(jobs, 8, seed, beta), group)) for seed in seeds)
        for beta in QUENCHED
    }


def scan(jobs: Jobs) -> dict[str, Any]:
    """Starts without fermions at each coupling, to show which is the best."""
    return kept(jobs, "scan", partial(_scanned, jobs))

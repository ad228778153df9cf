"""HMC with two flavours on 8^3x16, from four kinds of start."""

from collections.abc import Callable
from functools import partial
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
from gaugediff.montecarlo.hmc import HMC, UNTESTED
from gaugediff.physics import dirac
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import measure, polyakov_loop
from gaugediff.physics.topology import energy_and_charge
from gaugediff.storage.hdf5 import Ensemble
from studies import fermion_chains
from studies.jobs import Jobs
from studies.refinement_runs import kept

QUENCHED = (5.75, 5.77, 5.79)
"""Couplings without fermions. The chains start from the middle one."""
BATH_UPDATES = 60
_LOOPS = ("1x1", "2x2", "3x3")


def theory_of(jobs: Jobs) -> gd.Theory:
    return fermion_chains.THEORY.on("4x4x4x8" if jobs.quick else "8x8x8x16")


def algorithm_of(jobs: Jobs) -> HMC:
    """Tuned for equilibrium, at no cost to any start. The step of 8^4 shrinks as the volume's fourth root."""
    tuned = fermion_chains.chains(jobs)[1]["tuned"]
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
    source = Ensemble(fermion_chains.chains(jobs)[0])
    end = len(source) // (1 + seed % 2)
    half = source.read(slice(end - count, end))
    return quenched(jobs, count, seed) if jobs.quick else torch.cat([half, half], 4)


def cascade(jobs: Jobs, count: int, seed: int) -> Tensor:
    return gd.load(fermion_chains.MODEL, lattice=theory_of(jobs).lattice).sample(count, seed=seed).links


def _observed(links: Field) -> dict[str, np.ndarray]:
    energy, charge = energy_and_charge(wilson_flow(links, 2.0, None))
    lines = torch.stack([polyakov_loop(links, mu) for mu in range(3)])
    found = {"flowed_energy": energy, "charge_squared": charge**2, "polyakov_space": lines.real.mean(0)}
    return measure(links, _LOOPS) | {name: values.numpy() for name, values in found.items()}


@torch.no_grad()
def _evolved(jobs: Jobs, start: Callable[..., Tensor], count: int, length: int, batch: int) -> dict[str, Any]:
    theory, algorithm, seed = theory_of(jobs), algorithm_of(jobs), 100 * jobs.seed + batch
    links, rng = Backend().pack(start(jobs, count, seed), theory.group), generator(seed, start.__name__)
    rows, costs, solves, solve = [_observed(links)], [], list[float](), dirac.conjugate_gradients
    quarks = [measure(links, ["condensate"], theory.fermions)["condensate"]]

    def counting(*arguments: Any) -> tuple[Tensor, Tensor]:
        solves.append((found := solve(*arguments))[1].double().mean().item())
        return found

    for index in range(length):
        solves.clear()
        with patch.object(dirac, "conjugate_gradients", counting), count_staples() as cost:
            if start is cold and index < 2 * UNTESTED:  # no trajectory from there would pass the test
                links, accepted = algorithm._propose(links, algorithm.step_size, rng)[0], torch.ones(count)
            else:
                links, accepted = algorithm.update(links, rng)
        costs.append(
            [cost.per_sample(theory.lattice, count), accepted.double().mean().item(), np.mean(solves)]
        )
        rows.append(_observed(links))
    quarks.append(measure(links, ["condensate"], theory.fermions)["condensate"])
    history = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    spent = dict(zip(("staples", "acceptance", "iterations"), np.transpose(costs), strict=True))
    return {"history": history, "condensate": quarks} | spent


def histories(jobs: Jobs) -> dict[str, list[dict[str, Any]]]:
    """For each start, its batches of chains. An observable's `history` is (trajectories + 1, chains)."""
    plan = [(start, 8, 20, batch) for batch in (0, 1) for start in (cascade, quenched, repeated)]
    found: dict[str, list[dict[str, Any]]] = {}
    for start, count, length, batch in [*plan, (cold, 2, 64, 0)]:
        run = partial(_evolved, jobs, start, *((2, 12) if jobs.quick else (count, length)), batch)
        found.setdefault(start.__name__, []).append(kept(jobs, f"hmc_{start.__name__}_{batch}", run))
    return found


@torch.no_grad()
def _at_start(jobs: Jobs, start: Callable[..., Tensor]) -> dict[str, np.ndarray]:
    seeds = range(100 * jobs.seed + 2, 100 * jobs.seed + (3 if jobs.quick else 8))
    return joined([_observed(Backend().pack(start(jobs, 8, seed), theory_of(jobs).group)) for seed in seeds])


def starts(jobs: Jobs) -> dict[str, dict[str, list[float]]]:
    """More of the cheap starts, whose bias a few chains would not resolve."""
    makers: dict[str, Callable[..., Tensor]] = {"cascade": cascade}
    makers |= {f"quenched_{beta}": partial(quenched, beta=beta) for beta in QUENCHED}
    return {
        name: kept(jobs, f"start_{name}", partial(_at_start, jobs, make)) for name, make in makers.items()
    }

"""SU(3) refined to a fine lattice: the ensembles, what is measured on them, and the heat bath's own rate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gaugediff.analysis.streaming import joined
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.physics.flow import along_flow
from gaugediff.physics.observables import measure
from gaugediff.physics.spacing import flow_scale
from gaugediff.physics.theory import Theory
from gaugediff.physics.topology import energy_and_charge
from gaugediff.storage.hdf5 import Ensemble
from studies.jobs import Jobs, command
from studies.records import RESULTS, recorded

LOOPS = ("1x1", "2x1", "2x2", "3x2", "3x3", "4x3", "4x4")
CHAINS, THERMALISATION, SPACING = 4, 200, 20
BATHS, STRIDE, CHARGE_TIME = 8, 60, 4.0
COARSE_MODEL, FINE_MODEL = "su3_4d_beta642_coarse", "su3_4d_beta642_fine"


@dataclass(frozen=True)
class Pair:
    """Two couplings whose lattice spacings differ by a factor of two."""

    coarse: float
    fine: float
    extent: int
    """Of the coarse lattice."""
    count: int
    updates: int
    smoothing: float = 0.0


FROZEN, CHECKED = Pair(5.96, 6.42, 12, 64, 40), Pair(5.8, 6.21, 9, 256, 20)
SHORTER, FEWER_STEPS = replace(FROZEN, updates=20), 4
"""Half the finish, and the steps of a learned refinement in place of its own 10."""
SMOOTHED = replace(CHECKED, updates=40, smoothing=0.5)
"""The flow removes instantons as small as the coarse spacing, and the finish then has more to mend."""


def kept(jobs: Jobs, name: str, make: Callable[[], Any]) -> Any:
    folder = RESULTS / "refinement" if getattr(jobs.options, "record", False) else jobs.folder
    return recorded(folder / f"{name}_{jobs.seed}.json", make)


def _made(jobs: Jobs, name: str, *words: object) -> Path:
    """The `out` of a command, which goes on if it was stopped."""
    out = jobs.folder / f"{name}_{jobs.seed}.h5"
    if not out.exists():
        command(*words, f"seed={jobs.seed}", f"out={out}")
    return out


def _size(jobs: Jobs, pair: Pair) -> tuple[str, str]:
    extent, count = (4, 4) if jobs.quick else (pair.extent, pair.count)
    return "lattice=" + "x".join([str(extent)] * 4), f"samples={count}"


def coarse(jobs: Jobs, pair: Pair) -> Path:
    lengths = f"algorithm.thermalisation={THERMALISATION}", f"algorithm.spacing={SPACING}", f"chains={CHAINS}"
    words = "dimension=4", f"beta={pair.coarse}", "algorithm=heatbath", *lengths, *_size(jobs, pair)
    return _made(jobs, f"coarse_{pair.coarse}", "generate", *words)


def interpolated(jobs: Jobs, pair: Pair) -> Path:
    words = coarse(jobs, pair), f"beta={pair.fine}", f"finish={pair.updates}", f"smoothing={pair.smoothing}"
    return _made(jobs, f"fine_{pair.fine}_{pair.updates}", "refine", *words)


def sampled(jobs: Jobs) -> Path:
    words = f"checkpoint={COARSE_MODEL}", *_size(jobs, FROZEN), "test=0", "diagnostics=false"
    fresh = replace(jobs, seed=jobs.seed + 1)  # the study's own seed had a part in the model's gains
    return _made(fresh, "sampled", "sample", *words, f"hydra.run.dir={jobs.folder}/sampled_{fresh.seed}")


def learned(jobs: Jobs, *changes: str) -> Path:
    return _made(jobs, "learned", "refine", sampled(jobs), f"checkpoint={FINE_MODEL}", "finish=0", *changes)


def _flowed(links: Field, first: float, last: float) -> dict[str, np.ndarray]:
    """The clover costs as much as a step of the flow, so it is left out before the time `first`."""
    times, found = zip(
        *((t, torch.stack(energy_and_charge(u))) for t, u in along_flow(links, last, None) if t >= first),
        strict=True,
    )
    energies, charges = torch.stack(found, -1).numpy()
    return {"times": np.array([times]), "t2e": np.square(times) * energies, "charges": charges}


@torch.no_grad()
def _measured(path: Path) -> dict[str, Any]:
    """The loops of each configuration, and its flowed energy and charge around the expected t0."""
    ensemble, backend, rows = Ensemble(path), Backend(), []
    t0, size = flow_scale(ensemble.beta or 0), max(1, 2**18 // ensemble.lattice.links // 8 * 8)
    for first in range(0, len(ensemble), size):
        links = backend.pack(ensemble.read(slice(first, first + size)), ensemble.group)
        rows.append(measure(links, LOOPS) | _flowed(links, 0.7 * t0, 1.12 * t0))
    stated = ensemble.attributes
    about = {
        "beta": ensemble.beta,
        "extent": ensemble.lattice.extents[0],
        "staples": stated["staples_per_sample"],
    }
    return about | joined(rows) | {"times": rows[0]["times"][0]}


def measured(jobs: Jobs, name: str, make: Callable[[], Path]) -> dict[str, Any]:
    return kept(jobs, name, lambda: _measured(make()))


@torch.no_grad()
def _chain(jobs: Jobs, row: int) -> dict[str, np.ndarray]:
    fine, rng, rows = Ensemble(interpolated(jobs, FROZEN)), generator(jobs.seed, "heat bath", row), []
    bath, links = (
        HeatBath(Theory.from_dict(fine.attributes["theory"])),
        Backend().pack(fine.read([row]), fine.group),
    )
    for look in range(7 if jobs.quick else 11):
        for _ in range((1 if jobs.quick else STRIDE) * bool(look)):
            links = bath.update(links, rng)[0]
        rows.append(measure(links, LOOPS) | _flowed(links, CHARGE_TIME, CHARGE_TIME))
    return {name: values.ravel() for name, values in joined(rows).items() if name != "times"}


def chains(jobs: Jobs) -> list[dict[str, Any]]:
    """The heat bath goes on from refined configurations, which are looked at every `STRIDE` updates."""
    return [kept(jobs, f"heat_bath_{k}", partial(_chain, jobs, k)) for k in range(jobs.size(BATHS, 2))]

"""Cascades on an anisotropic action, with the action and from its files alone, and the tests of data."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import gaugediff
from gaugediff.analysis.asymmetries import lacking_in_data
from gaugediff.analysis.run import Run
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.networks.operations import by_direction
from gaugediff.physics.terms import Potential
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import Plaquettes
from studies.jobs import Jobs
from studies.rows import QUIET, Row, biases, judged

BETA, BETA_TIME = 3.95, 8.55
_PLUGIN = Path(__file__).parents[1] / "examples" / "anisotropic.py"
_CHAINS, _THERMALISATION, _SPACING = 64, 120, 6
_STEPS, _STEPS_FROM_FILES = 400, 1500


@dataclass(frozen=True)
class _Stretched(Potential):
    """The example's action, as Wilson's of longer time links. That is far faster than autograd."""

    def _longer(self, links: Field) -> Field:
        return by_direction(
            links, torch.tensor([1, 1, 1, (BETA_TIME / BETA) ** 0.5]).expand(links.batch, 1, 4)
        )

    def value(self, links: Field) -> Tensor:
        return Plaquettes(BETA / 3).value(self._longer(links))

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        return Plaquettes(BETA / 3).kick(self._longer(links), step, momentum)


@torch.no_grad()
def ensemble(jobs: Jobs, name: str, count: int) -> Path:
    """Plain links from HMC. The run that is told the action checks them against the example's."""
    if not (path := jobs.folder / f"anisotropic_{name}.npy").exists():
        rng, kept = generator(jobs.seed, name), []
        links = Backend().haar(SU(3), Lattice((4, 4, 4, 4)), _CHAINS, rng)
        for done in range(-_THERMALISATION, _SPACING * jobs.size(count // _CHAINS, 1)):
            length = 0.5 + torch.rand((), generator=rng).item()
            moved, change = _Stretched().trajectory(links, links.noise(rng), length / 16, 16)
            accepted = torch.rand(_CHAINS, generator=rng).log() < -change
            links = moved if done < -_THERMALISATION // 2 else moved.where(accepted, links)
            if done >= 0 and done % _SPACING == 0:
                kept.append(links.unpack())
        np.save(path, torch.cat(kept).numpy())
    return path


def _trained(jobs: Jobs, label: str, action: dict[str, object], steps: int) -> Run:
    files = {"data.path": ensemble(jobs, "train", 1536), "reference": ensemble(jobs, "test", 1024)}
    training = {"model": "cascade", "steps": steps, "batch_size": 8, "data.val": 16, "val_every": steps}
    judging = {"samples": 256, **QUIET}
    return jobs.train(f"anisotropic_{label}", files | action | training | judging)


def _row(run: Run) -> Row:
    return judged(run) | biases(run.verdict, ("plaquette_spatial", "plaquette_temporal"))


def anisotropic_action(jobs: Jobs) -> list[Row]:
    action = {"plugins": _PLUGIN, "action": "anisotropic", "beta": BETA, "action.beta_axis": BETA_TIME}
    return [_row(_trained(jobs, "known", action | {"tune": 0}, _STEPS))]


def anisotropic_files(jobs: Jobs) -> list[Row]:
    return [_row(_trained(jobs, "unknown", {"action": "unknown"}, _STEPS_FROM_FILES))]


def asymmetry_alarms(jobs: Jobs) -> list[Row]:
    """Each ensemble is one Markov chain of an isotropic action, with every second update kept."""
    cases = [
        (Theory("su2", "8x8x8", 5.0), 1, 200),
        (Theory("su2", "4x4x8", 5.0), 20, 100),
        (Theory("su3", "4x4x4x8", 6.0), 2, 48),
        (Theory("su3", "6x6x6x2", 6.0), 20, 16),
        (Theory("su2", "3x3x8", 2.0, "iwasaki"), 256, 16),
        (Theory("u1", "8x8", 2.0), 64, 200),
    ]
    rows, algorithm = [], {"name": "heatbath", "thermalisation": 30, "spacing": 2}
    for theory, count, ensembles in [(*cases[-1][:2], 2)] if jobs.quick else cases:
        with warnings.catch_warnings(action="ignore"):  # of the short spacing
            links = gaugediff.generate(
                theory, count * ensembles, algorithm=algorithm, chains=ensembles, seed=jobs.seed
            )
        found = [
            lacking_in_data(links[k::ensembles], theory.group, theory.lattice.extents)
            for k in range(ensembles)
        ]
        alarms = sum(map(bool, found))
        rows.append(
            {"theory": theory, "configurations": count, "ensembles": ensembles, "false_alarms": alarms}
        )
    return rows

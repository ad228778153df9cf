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
from studies.jobs import Jobs, biases, means
from studies.markdown import table

BETA, BETA_TIME = 3.95, 8.55
_PLUGIN = Path(__file__).parents[1] / "examples" / "anisotropic.py"
_CHAINS, _THERMALISATION, _SPACING = 64, 120, 6
_STEPS, _STEPS_FROM_FILES = 400, 1500
_PLAQUETTES, _OTHERS = ("plaquette_spatial", "plaquette_temporal"), ("2x1", "2x2", "polyakov_abs")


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
        for done in range(-_THERMALISATION, _SPACING * (1 if jobs.quick else count // _CHAINS)):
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
    judging = {"samples": 256, "diagnostics": "false", "monitor.every": 0}
    return jobs.train(f"anisotropic_{label}", files | action | training | judging)


def _untuned(jobs: Jobs) -> Run:
    """As `tune=0` would have left the sampler."""
    plain = {"sampler.relax_steps": 0} | {f"sampler.{x}gain": 1 for x in ("", "rough_", "smooth_", "final_")}
    judging = {"samples": 256, "reference": ensemble(jobs, "test", 1024)}
    return jobs.sample("anisotropic_untuned", jobs.folder / "anisotropic_unknown", plain | judging)


def _table(runs: dict[str, Run]) -> str:
    verdicts = {label: run.verdict for label, run in runs.items()}
    reference = [f"{next(iter(verdicts.values())).observables[name].target.mean:.4f}" for name in _PLAQUETTES]
    names = (*_PLAQUETTES, *_OTHERS)
    rows = [[label, *means(found, _PLAQUETTES), *biases(found, names)] for label, found in verdicts.items()]
    return table(["Samples", *_PLAQUETTES, *names], [["HMC", *reference, *[""] * len(names)], *rows])


def anisotropic_action(jobs: Jobs) -> str:
    action = {"plugins": _PLUGIN, "action": "anisotropic", "beta": BETA, "action.beta_axis": BETA_TIME}
    return _table({"known, not tuned": _trained(jobs, "known", action | {"tune": 0}, _STEPS)})


def anisotropic_files(jobs: Jobs) -> str:
    tuned = _trained(jobs, "unknown", {"action": "unknown"}, _STEPS_FROM_FILES)
    return _table({"unknown, not tuned": _untuned(jobs), "unknown, tuned": tuned})


def asymmetry_alarms(jobs: Jobs) -> str:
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
    for theory, count, ensembles in cases:
        ensembles = 2 if jobs.quick else ensembles
        with warnings.catch_warnings(action="ignore"):  # of the short spacing
            links = gaugediff.generate(
                theory, count * ensembles, algorithm=algorithm, chains=ensembles, seed=jobs.seed
            )
        found = [
            lacking_in_data(links[k::ensembles], theory.group, theory.lattice.extents)
            for k in range(ensembles)
        ]
        rows.append([theory, count, ensembles, sum(map(bool, found))])
    return table(["Theory", "Configurations in each", "Ensembles", "False alarms"], rows)

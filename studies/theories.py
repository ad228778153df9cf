"""Measures the other theories: U(N), improved actions, unknown ones, windows, many couplings and fermions."""

from pathlib import Path

import numpy as np

import gaugediff as gd
from gaugediff.analysis.verdict import judge
from studies.anisotropy import anisotropic_action, anisotropic_files, asymmetry_alarms
from studies.fermions import fermion_models, fermion_references, preconditioning
from studies.freezing import charge_cost, frozen
from studies.jobs import Jobs, Settings, run_study
from studies.rows import QUIET, UNTUNED, Row, judged


def _exact(jobs: Jobs) -> Settings:
    return {"sampler": "exact", "sampler.steps": jobs.size(300, 10)}


def improved(jobs: Jobs) -> list[Row]:
    network = {"model": "resnet", "model.width": 3, "model.layers": 6, "steps": 3000, "data.train": 8192}
    theory = {"action": "symanzik", "beta": 4, "lattice": "8x8", "algorithm": "heatbath", "test": 8192}
    return [judged(jobs.train("symanzik", {**theory, **network, **QUIET, **UNTUNED, **_exact(jobs)}))]


def _stripped(jobs: Jobs, theory: gd.Theory, count: int) -> Path:
    """Plain links, with no word of where they are from."""
    if not (path := jobs.folder / f"links_{theory.lattice}_{theory.beta:g}.npy").exists():
        np.save(
            path, gd.generate(theory, jobs.size(count, 128), algorithm="heatbath", seed=jobs.seed).numpy()
        )
    return path


def unknown_action(jobs: Jobs) -> list[Row]:
    """With default settings, and judged here against the exact values that the run does not know."""
    rows = []
    for theory in (gd.Theory("su3", "16x16", beta) for beta in (6, 12)):
        data = {"data.path": _stripped(jobs, theory, 4096), "action": "unknown"}
        run = jobs.train(f"unknown_{theory.beta:g}", {**data, **QUIET, **UNTUNED})
        rows.append(judged(run, judge(theory, run.samples)) | {"theory": theory})
    return rows


def windows(jobs: Jobs) -> list[Row]:
    """Equal work: a batch has 16 whole configurations of 32x32 or 64 windows. Both models sample 16x16."""
    network = {
        "model": "loopnet",
        "model.width": 2,
        "model.layers": 3,
        "steps": 1000,
        "samples": 16,
        "test": 0,
    }
    shared = {"data.path": _stripped(jobs, gd.Theory("su3", "32x32", 6), 512), "beta": 6, **network, **QUIET}
    ways: dict[str, Row] = {
        "whole": {"batch_size": 16},
        "windows": {"batch_size": 64, "data.window": "16x16"},
    }
    rows, settings = [], {"lattice": "16x16", "test": 0, "samples": 512, **_exact(jobs)}
    for label, own in ways.items():
        jobs.train(label, shared | own)
        rows.append(
            {"trained_on": label} | judged(jobs.sample(f"{label}_exact", jobs.folder / label, settings))
        )
    return rows


def couplings(jobs: Jobs) -> list[Row]:
    """Between those that the model was trained at."""
    name, settings = "su3_2d_beta4to12", {"samples": 1024, "test": 0, **UNTUNED}
    return [judged(jobs.sample(f"{name}_{beta}", name, {"beta": beta, **settings})) for beta in (5, 11)]


if __name__ == "__main__":
    gauge = frozen, charge_cost, improved, unknown_action, windows, couplings
    anisotropy = anisotropic_action, anisotropic_files, asymmetry_alarms
    run_study(
        "theories", __doc__, [*gauge, *anisotropy, fermion_references, preconditioning, fermion_models], 1
    )

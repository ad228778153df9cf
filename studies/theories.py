"""Measures the other theories: U(N), improved actions, unknown ones, windows, many couplings and fermions."""

from pathlib import Path

import numpy as np

import gaugediff
from gaugediff.analysis.verdict import judge
from gaugediff.physics.theory import Theory
from studies.anisotropy import anisotropic_action, anisotropic_files, asymmetry_alarms
from studies.fermions import fermion_models, fermion_references
from studies.freezing import charge_cost, frozen
from studies.jobs import LOOPS, Jobs, biases, run_study, spreads, weights_of
from studies.markdown import table
from studies.preconditioning import preconditioning

_QUIET = {"diagnostics": "false", "monitor.every": 0}


def improved(jobs: Jobs) -> str:
    network = {"model": "resnet", "model.width": 3, "model.layers": 6, "steps": 3000, "data.train": 8192}
    theory = {"action": "symanzik", "beta": 4, "lattice": "8x8", "algorithm": "heatbath", "test": 8192}
    run = jobs.train("symanzik", theory | network | _QUIET | {"sampler": "exact", "sampler.steps": 300})
    row = [run.theory, f"{run.cost.staples:.0f}", *weights_of(run)[:2], *biases(run.verdict, LOOPS)]
    return table(["Theory", "Staple sums", "ESS (%)", "log Z", *LOOPS], [row])


def _stripped(jobs: Jobs, theory: Theory, count: int) -> Path:
    """Plain links, with no word of where they are from."""
    path = jobs.folder / f"links_{theory.lattice}_{theory.beta:g}.npy"
    if not path.exists():
        jobs.folder.mkdir(parents=True, exist_ok=True)
        links = gaugediff.generate(theory, 64 if jobs.quick else count, algorithm="heatbath", seed=jobs.seed)
        np.save(path, links.numpy())
    return path


def unknown_action(jobs: Jobs) -> str:
    """With default settings, and judged here against the exact values that the run does not know."""
    rows = []
    for beta in (6, 12):
        theory = Theory("su3", "16x16", beta)
        run = jobs.train(
            f"unknown_{beta}", {"data.path": _stripped(jobs, theory, 4096), "action": "unknown", **_QUIET}
        )
        verdict = judge(theory, run.samples)
        rows.append([theory, *biases(verdict, LOOPS), spreads(verdict), f"{run.verdict.worst_bias:.2f}"])
    return table(["Data", *LOOPS, "Spread ratios", "Worst bias against the held-out files"], rows)


def windows(jobs: Jobs) -> str:
    """Equal work: a batch has 16 whole configurations or 64 windows. Both models then sample 16x16."""
    theory, rows = Theory("su3", "32x32", 6), []
    shared = {
        "data.path": _stripped(jobs, theory, 512),
        "beta": 6,
        "model": "loopnet",
        "model.width": 2,
        "model.layers": 3,
    }
    shared |= {"steps": 1000, "samples": 16, "test": 0, **_QUIET}
    ways: dict[str, dict[str, object]] = {
        "whole": {"batch_size": 16},
        "windows": {"batch_size": 64, "data.window": "16x16"},
    }
    for label, own in ways.items():
        jobs.train(label, shared | own)
        settings = {"lattice": "16x16", "test": 0, "sampler": "exact", "sampler.steps": 200, "samples": 512}
        run = jobs.sample(f"{label}_exact", jobs.folder / label, settings)
        assert run.samples.log_weights is not None
        raw = jobs.sample(f"{label}_raw", jobs.folder / label, {"lattice": "16x16", "test": 0})
        rows.append(
            [label, weights_of(run)[0], f"{run.samples.log_weights.var():.2f}", *biases(raw.verdict, LOOPS)]
        )
    return table(["Trained on", "ESS (%)", "Variance of the log weights", *LOOPS], rows)


def couplings(jobs: Jobs) -> str:
    name, rows = "su3_2d_beta4to12", []
    for beta in (4, 5, 7.3, 9, 11, 12):
        run = jobs.sample(
            f"{name}_{beta}", name, {"beta": beta, "samples": 2048, "test": 0, "sample_batch": 32}
        )
        rows.append([beta, *biases(run.verdict, LOOPS), spreads(run.verdict)])
    settings = {"beta": 7.3, "lattice": "8x8", "sampler": "exact", "sampler.steps": 300, "test": 0}
    run = jobs.sample(f"{name}_exact", name, settings)
    weighted = table(
        ["Theory", "ESS (%)", "log Z", "Exact", *LOOPS],
        [[run.theory, *weights_of(run), *biases(run.verdict, LOOPS)]],
    )
    return table(["beta", *LOOPS, "Spread ratios"], rows) + "\n" + weighted


if __name__ == "__main__":
    sections = (
        frozen,
        charge_cost,
        improved,
        unknown_action,
        windows,
        anisotropic_action,
        anisotropic_files,
        asymmetry_alarms,
        couplings,
        fermion_references,
        preconditioning,
        fermion_models,
    )
    run_study("theories", __doc__, sections, seed=1, trains=False)

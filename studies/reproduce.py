"""Runs every experiment of arXiv:2605.06134, with figures and tables of biases. It resumes if repeated."""

from collections.abc import Mapping

import numpy as np

import gaugediff
from gaugediff.analysis.plots import loops_figure
from gaugediff.analysis.run import Run, Trace
from gaugediff.diffusion.ode import ODE
from gaugediff.montecarlo.chains import Chains
from gaugediff.physics.observables import measure
from gaugediff.storage.checkpoint import export
from studies.jobs import LOOPS, Jobs, biases, run_study, spreads
from studies.markdown import table
from studies.matrix_models import matrix_models

_SHOWN = (*LOOPS, "polyakov_abs")
_HEADINGS = ("Run", "Samples", "Staple sums", *LOOPS, "Polyakov", "Spread ratios")
_LARGE = ("3x2", "4x2", "3x3", "4x4")
_HARD = "paper_4d_beta6"


def _row(label: str, run: Run) -> list[object]:
    verdict = run.finished_verdict or run.verdict
    staples = run.cost.staples + (run.finished.cost.staples if run.finished else 0)
    return [label, len(run.samples), f"{staples:.0f}", *biases(verdict, _SHOWN), spreads(verdict)]


def _preset(jobs: Jobs, name: str) -> Run:
    """Train it, draw its row of the paper's figures, and export it in the form that the package ships."""
    run = jobs.train(name, {"experiment": name} | ({"epochs": jobs.epochs} if jobs.epochs else {}))
    figure = loops_figure(LOOPS, run.forward, run.reverse, run.relaxation)
    figure.supxlabel(str(run.theory))
    jobs.save(name, figure)
    export(jobs.folder / name, jobs.folder / f"{name}.ckpt", overwrite=True)
    return run


def _with_finer_steps(jobs: Jobs, names: list[str]) -> str:
    rows = []
    for name in names:
        rows.append(_row(f"`{name}`", _preset(jobs, name)))
        finer = jobs.sample(f"{name}_4_steps", jobs.folder / name, {"sampler.steps": 4})
        rows.append(_row("with 4 RK4 steps", finer))
    return table(_HEADINGS, rows)


def two_dimensions(jobs: Jobs) -> str:
    return _with_finer_steps(jobs, [f"paper_2d_beta{beta}" for beta in (4, 6, 12)])


def authors_defaults(jobs: Jobs) -> str:
    """Beta 12 with AdamW, no clipping, the loss weighted by the variance, and dense time dependence."""
    theirs = {"optimizer._target_": "torch.optim.AdamW", "clip": 0, "loss.weight": "variance"}
    theirs |= {"model._target_": "studies.dense_time.DenseTime"} | (
        {"epochs": jobs.epochs} if jobs.epochs else {}
    )
    run = jobs.train("authors_defaults", {"experiment": "paper_2d_beta12", **theirs})
    again = {"sampler.steps": 4, "plugins": "studies.dense_time"}
    finer = jobs.sample("authors_defaults_4_steps", jobs.folder / "authors_defaults", again)
    return table(_HEADINGS, [_row("Beta 12, the authors' defaults", run), _row("with 4 RK4 steps", finer)])


def four_dimensions(jobs: Jobs) -> str:
    return _with_finer_steps(jobs, ["paper_4d_beta3"])


def _forward_ode(jobs: Jobs, run: Run) -> Trace:
    model = gaugediff.load(jobs.folder / _HARD)
    data = Chains(run.theory, {"name": "heatbath"}, model.backend, jobs.seed, "figure", count=64).draw()
    path = [(t, measure(links, LOOPS)) for t, links in ODE(steps=4).forward(model, model.backend.pack(data))]
    return Trace(
        np.array([t for t, _ in path]), {name: np.array([row[name] for _, row in path]) for name in LOOPS}
    )


def correctors(jobs: Jobs) -> str:
    """4^4 at beta 6: HMD against Langevin at equal cost, and the ODE alone in both directions."""
    run, ode = _preset(jobs, _HARD), {"corrector": "none", "sampler.steps": 8}
    variants: dict[str, tuple[str, Mapping[str, object]]] = {
        "short": ("HMD of length 0.75", {"corrector.length": 0.75}),
        "langevin": ("Langevin corrector", {"corrector": "langevin"}),
        "ode8": ("No corrector, 8 RK4 steps", ode | {"diagnostics": "true"}),
        "ode20": ("No corrector, 20 RK4 steps", {"corrector": "none"}),
        "finish": ("8 RK4 steps, `finish=20`", ode | {"finish": 20}),
    }
    runs = {
        key: jobs.sample(f"{_HARD}_{key}", jobs.folder / _HARD, {"samples": 128, **settings})
        for key, (_, settings) in variants.items()
    }
    forward_ode = _forward_ode(jobs, run)
    jobs.save(
        "forward_against_reverse", loops_figure(LOOPS, run.forward, runs["ode8"].reverse, None, forward_ode)
    )
    rows = [_row(f"`{_HARD}`, HMD corrector", run), *(_row(variants[key][0], runs[key]) for key in runs)]
    shortfall = runs["ode20"].verdict.observables["2x2"]
    assert run.forward is not None
    plaquettes = [
        [
            f"{t:.2f}",
            f"{values.mean():.4f}",
            f"{np.interp(t, run.forward.times, run.forward.values['1x1'].mean(1)):.4f}",
        ]
        for t, values in zip(forward_ode.times, forward_ode.values["1x1"], strict=True)
    ]
    return (
        f"{table(_HEADINGS, rows)}\nWith 20 steps and no corrector, the 2x2 loop is "
        f"{1 - shortfall.mean / shortfall.target.mean:.0%} low.\n\n"
        f"{table(['t', 'Plaquette, forward ODE', 'Plaquette, forward process'], plaquettes)}"
    )


def unet(jobs: Jobs) -> str:
    """The U-Net against plain layers of the same cost, each with the default loss and optimiser."""
    rows, names = [], ("1x1", "2x2", *_LARGE)
    for dimension, beta, channels in ((2, 12, "[4,4,4,2]"), (4, 6, "[4,4,4]")):
        shared = {"dimension": dimension, "beta": beta, "epochs": 10, "sampler": "ode", "sampler.steps": 4}
        shared |= {"observables": f"[{','.join(_LARGE)}]", "diagnostics": "false", "monitor.every": 0}
        for name, network in (("unet", {}), ("conv", {"model.channels": channels})):
            run = jobs.train(f"{name}_{dimension}d", {"model": name, **network, **shared, "samples": 512})
            rows.append([run.theory, name, f"{run.cost.staples / 16:g}", *biases(run.verdict, names)])
    return table(["Theory", "Network", "Staple sums a score", *names], rows)


SECTIONS = (matrix_models, two_dimensions, authors_defaults, four_dimensions, correctors, unet)

if __name__ == "__main__":
    run_study("reproduce", __doc__, SECTIONS, seed=0, trains=True)

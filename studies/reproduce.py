"""Runs every experiment of arXiv:2605.06134, with figures and tables of biases. It resumes if repeated."""

import numpy as np

import gaugediff as gd
from gaugediff.analysis.plots import loops_figure
from gaugediff.analysis.run import Run, Trace
from gaugediff.diffusion.ode import ODE
from gaugediff.physics.observables import measure
from gaugediff.storage.checkpoint import export
from studies.jobs import Jobs, Settings, run_study
from studies.matrix_models import matrix_models
from studies.rows import LOOPS, QUIET, Row, biases
from studies.shipped import reference_for

_LARGE = ("3x2", "4x2", "3x3", "4x4")
_HARD = "paper_4d_beta6"


def _row(label: str, run: Run) -> Row:
    cost = {"run": label, "samples": len(run.samples), "staples": run.cost.staples}
    return cost | biases(run.verdict, (*LOOPS, "polyakov_abs"))


def _trained(jobs: Jobs, name: str, settings: Settings) -> Row:
    """With its row of the paper's figures, and exported in the form that the package ships."""
    run = jobs.train(name, {**settings, **({"epochs": jobs.options.epochs} if jobs.options.epochs else {})})
    figure = loops_figure(LOOPS, run.forward, run.reverse, run.relaxation)
    figure.supxlabel(str(run.theory))
    jobs.save(name, figure)
    export(jobs.folder / name, jobs.folder / f"{name}.ckpt", overwrite=True)
    return _row(name, run)


def _finer(jobs: Jobs, name: str, checkpoint: object, settings: Settings) -> Row:
    return _row(
        "with 4 RK4 steps", jobs.sample(f"{name}_4_steps", checkpoint, {"sampler.steps": 4, **settings})
    )


def _preset(jobs: Jobs, name: str) -> list[Row]:
    return [_trained(jobs, name, {"experiment": name}), _finer(jobs, name, jobs.folder / name, {})]


def two_dimensions(jobs: Jobs) -> list[Row]:
    return [row for beta in (4, 6, 12) for row in _preset(jobs, f"paper_2d_beta{beta}")]


def four_dimensions(jobs: Jobs) -> list[Row]:
    return _preset(jobs, "paper_4d_beta3")


def authors_defaults(jobs: Jobs) -> list[Row]:
    """Beta 12 with AdamW, no clipping, the loss weighted by the variance, and dense time dependence."""
    name, module = "authors_defaults", "studies.dense_time"
    theirs = {"optimizer._target_": "torch.optim.AdamW", "clip": 0, "loss.weight": "variance"}
    trained = _trained(
        jobs, name, {"experiment": "paper_2d_beta12", "model._target_": f"{module}.DenseTime", **theirs}
    )
    return [trained, _finer(jobs, name, jobs.folder / name, {"plugins": module})]


def _few_steps(jobs: Jobs) -> Settings:
    return {"sampler.steps": 2} if jobs.quick else {}


def _forward_ode(jobs: Jobs, checkpoint: str) -> Trace:
    model = gd.load(checkpoint)
    data = model.pack(gd.read(jobs.heat_bath(model.theory, jobs.size(128, 8), 8, 200, 20)))
    times, rows = zip(
        *((t, measure(links, LOOPS)) for t, links in ODE(steps=4).forward(model, data)), strict=True
    )
    return Trace(np.array(times), {name: np.array([row[name] for row in rows]) for name in LOOPS})


def _other_samplers(jobs: Jobs, name: str, checkpoint: str) -> list[Row]:
    """4^4 at beta 6: a shorter HMD, Langevin at the same cost, and the ODE alone in both directions."""
    variants: dict[str, Settings] = {
        "HMD of length 0.75": {"corrector.length": 0.75},
        "Langevin corrector": {"corrector": "langevin"},
        "8 RK4 steps alone": {"corrector": "none", "sampler.steps": 8},
        "20 RK4 steps alone": {"corrector": "none", "diagnostics": "true"},
    }
    shared, rows = {"samples": 128, **reference_for(gd.load(checkpoint).theory)}, []
    for place, (label, settings) in enumerate(variants.items()):
        run = jobs.sample(f"{name}_{place}", checkpoint, {**shared, **settings, **_few_steps(jobs)})
        loop = run.verdict.observables["2x2"]
        rows.append(_row(label, run) | {"2x2_percent": 100 * (loop.mean / loop.target.mean - 1)})
    assert run.forward is not None
    ode = _forward_ode(jobs, checkpoint)
    jobs.save(f"{name}_forward_against_reverse", loops_figure(LOOPS, run.forward, run.reverse, None, ode))
    process = np.interp(ode.times, run.forward.times, run.forward.values["1x1"].mean(1))
    return [*rows, {"run": "forward ODE", "plaquette_gap": np.abs(ode.values["1x1"].mean(1) - process).max()}]


def correctors(jobs: Jobs) -> list[Row]:
    trained = _trained(jobs, _HARD, {"experiment": _HARD, **_few_steps(jobs)})
    return [trained, *_other_samplers(jobs, _HARD, str(jobs.folder / _HARD))]


def shipped_models(jobs: Jobs) -> list[Row]:
    """The same changes of the sampler on the models that come with the package, and so with no training."""
    return [_finer(jobs, "shipped", "paper_2d_beta12", {"test": 0}), *_other_samplers(jobs, "shipped", _HARD)]


def unet(jobs: Jobs) -> list[Row]:
    """The U-Net against plain layers of about its cost, each with the default loss and optimiser."""
    rows = []
    for dimension, beta, channels in ((2, 12, "[4,4,4,2]"), (4, 6, "[4,4,4]")):
        shared = {"dimension": dimension, "beta": beta, "epochs": 10, "sampler": "ode", "sampler.steps": 4}
        shared |= {"observables": ",".join(_LARGE), "samples": 512, "algorithm": "heatbath", **QUIET}
        for name, network in (("unet", {}), ("conv", {"model.channels": channels})):
            run = jobs.train(f"{name}_{dimension}d", {"model": name, **network, **shared})
            rows.append({"lattice": run.theory.lattice} | _row(name, run) | biases(run.verdict, _LARGE))
    return rows


if __name__ == "__main__":
    trainings = matrix_models, two_dimensions, authors_defaults, four_dimensions, correctors, unet
    run_study("reproduce", __doc__, [shipped_models, *trainings], seed=0, trains=True)

"""The deep model at 4^4 and beta 6: the reverse ODE alone, larger lattices, and the other samplers."""

import numpy as np

from gaugediff.analysis.run import Run
from gaugediff.analysis.tables import with_error
from studies.jobs import LOOPS, Jobs, biases, spreads
from studies.markdown import table

_MODEL = "su3_4d_beta6_ode"
_TUNED = (*LOOPS, "polyakov_abs")
_UNSEEN = ("3x2", "3x3", "flowed_energy")
_SAMPLERS: dict[str, dict[str, object]] = {
    "The ODE, extrapolated in depth": {"samples": 1024},
    "The ODE without that": {"samples": 256, "sampler.extrapolation": 0},
}
_KINETIC: dict[str, object] = {
    "seed": 2,  # the study's own had a part in tuning these
    "sampler": "kinetic",
    "sampler.steps": 20,
    "sampler.power": 1,
    "sampler.knots": "[0.014,0.18,0.7]",
    "sampler.extrapolation": 2.55,
    "sampler.extrapolation_start": 0.7,
}


def _sample(jobs: Jobs, label: str, **settings: object) -> Run:
    shared = {"algorithm": "heatbath", "chains": 32, "sample_batch": 32, "test": 4096}
    return jobs.sample(f"{_MODEL}_{label}", _MODEL, shared | settings)


def ode_alone(jobs: Jobs) -> str:
    rows = []
    for place, (label, settings) in enumerate(_SAMPLERS.items()):
        run = _sample(jobs, str(place), observables=",".join(_UNSEEN), **settings)
        cells = biases(run.verdict, (*_TUNED, *_UNSEEN))
        rows.append([label, len(run.samples), f"{run.cost.staples:.0f}", *cells, spreads(run.verdict)])
    headings = ["Sampler", "Samples", "Staple sums", *LOOPS, "Polyakov", "3x2", "3x3", "Flowed energy"]
    return table([*headings, "Spread ratios"], rows)


def ode_larger(jobs: Jobs) -> str:
    rows = []
    for lattice, samples, test in (("6x6x6x6", 64, 256), ("8x8x8x8", 32, 64)):
        run = _sample(
            jobs, lattice, lattice=lattice, samples=samples, test=test, chains=16, observables="3x3"
        )
        found = [run.verdict.observables[name] for name in (*LOOPS, "3x3")]
        misses = [
            (row.mean - row.target.mean, np.hypot(row.error, row.target.error), row.target.mean)
            for row in found
        ]
        rows.append(
            [lattice, len(run.samples), *(with_error(100 * a / c, 100 * b / c) for a, b, c in misses)]
        )
    return table(["Lattice", "Samples", *LOOPS, "3x3"], rows)


def ode_other_samplers(jobs: Jobs) -> str:
    """The kinetic sampler with the deep score, and the weights of the exact one."""
    run = _sample(jobs, "kinetic", samples=1024, observables=",".join(_UNSEEN), **_KINETIC)
    cells = [
        len(run.samples),
        f"{run.cost.staples:.0f}",
        *biases(run.verdict, (*_TUNED, *_UNSEEN)),
        spreads(run.verdict),
    ]
    exact = _sample(jobs, "exact", samples=64, sampler="exact", **{"sampler.steps": 400})
    assert exact.samples.log_weights is not None
    weights = [
        64,
        f"{exact.cost.staples:.0f}",
        f"{exact.samples.effective_size:.1f}",
        f"{exact.samples.log_weights.var():.0f}",
    ]
    return "\n".join(
        [
            table(
                [
                    "Samples",
                    "Staple sums",
                    *LOOPS,
                    "Polyakov",
                    "3x2",
                    "3x3",
                    "Flowed energy",
                    "Spread ratios",
                ],
                [cells],
            ),
            table(["Samples", "Staple sums", "Effective samples", "Variance of the log weights"], [weights]),
        ]
    )

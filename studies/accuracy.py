"""Measures the shipped models: exact sampling, larger lattices, and bias against cost."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from gaugediff.analysis.plots import BLUE, GREEN, PURPLE, RED, add_legend, panels
from gaugediff.analysis.run import Run
from gaugediff.analysis.tables import milliseconds, with_error
from gaugediff.fields.backend import Backend
from gaugediff.montecarlo.relaxation import relax
from studies.jobs import LOOPS, Jobs, biases, means, run_study, seconds_of, weights_of
from studies.markdown import table
from studies.ode_alone import ode_alone, ode_larger, ode_other_samplers
from studies.ranking import ranking

_SAMPLES = {"su3_2d_beta6": 4096, "su3_2d_beta12": 4096, "su3_4d_beta3": 2048, "su3_4d_beta6": 1024}
_EXACT_STEPS = {"su3_2d_beta6": 2000, "su3_2d_beta12": 1200, "su3_4d_beta3": 600}
_CHAINS = {
    "HMC, hot start": ({"name": "hmc"}, "hot", GREEN, "-"),
    "HMC, cold start": ({"name": "hmc"}, "cold", GREEN, "--"),
    "heat bath, hot start": ({"name": "heatbath"}, "hot", PURPLE, "-"),
}
_CURVE_SAMPLES = 256
_FLOOR = 0.2  # what that many samples can tell from zero, in the worst of several observables


def _sample(jobs: Jobs, name: str, label: str, settings: Mapping[str, object]) -> Run:
    reference = {
        "algorithm": "heatbath",
        "test": 8192 if "4d" in name else 0,
        "chains": 32,
        "sample_batch": 32,
    }
    return jobs.sample(f"{name}_{label}", name, reference | dict(settings))


def _default(jobs: Jobs, name: str) -> Run:
    return _sample(jobs, name, "default", {"samples": _SAMPLES[name]})


def _cost(run: Run) -> list[object]:
    return [len(run.samples), f"{run.cost.staples:.0f}", milliseconds(seconds_of(run))]


def exact(jobs: Jobs) -> str:
    rows = []
    for name, steps in _EXACT_STEPS.items():
        run = _sample(jobs, name, "exact", {"sampler": "exact", "sampler.steps": steps, "samples": 1024})
        rows.append(
            [
                f"`{name}`",
                steps,
                *_cost(run),
                *weights_of(run),
                *biases(run.verdict, LOOPS),
            ]
        )
    return table(
        ["Model", "Steps", "Samples", "Staple sums", "ms", "ESS (%)", "log Z", "Exact", *LOOPS], rows
    )


def cheap_exact(jobs: Jobs) -> str:
    rows = []
    for name in ("su3_2d_beta6_exact", "su3_2d_beta12_exact"):
        run = _sample(jobs, name, "default", {"samples": 2048})
        share = run.samples.effective_size / len(run.samples)
        cost = f"{run.cost.staples / share:.0f}", milliseconds(seconds_of(run) / share)
        steps = run.config["sampler"]["steps"]
        rows.append([f"`{name}`", steps, *cost, *weights_of(run), *biases(run.verdict, LOOPS)])
    return table(["Model", "Steps", "Staple sums", "ms", "ESS (%)", "log Z", "Exact", *LOOPS], rows)


def larger(jobs: Jobs) -> str:
    rows: list[list[object]] = []
    for name in _SAMPLES:
        flat = "2d" in name
        settings = (
            {"lattice": "64x64", "samples": 64}
            if flat
            else {"lattice": "8x8x8x8", "samples": 16, "test": 64, "chains": 16}
        )
        run = _sample(jobs, name, "larger", settings)
        found = [run.verdict.observables[loop] for loop in LOOPS]
        misses = [
            with_error(row.mean - row.target.mean, np.hypot(row.error, row.target.error)) for row in found
        ]
        rows.append(
            [f"`{name}`", run.theory.lattice, len(run.samples), *misses, *means(run.verdict, ["1x1"])]
        )
    return table(["Model", "Lattice", "Samples", *(f"{loop} - true" for loop in LOOPS), "Plaquette"], rows)


def _ours(jobs: Jobs, name: str) -> list[Run]:
    default = _default(jobs, name)
    steps = default.config["sampler"]["steps"]
    fewer = sorted({max(1, round(steps * share)) for share in (0.15, 0.3, 0.6)} - {steps})
    return [
        *(_sample(jobs, name, f"{k}_steps", {"sampler.steps": k, "samples": _CURVE_SAMPLES}) for k in fewer),
        default,
    ]


def _papers(jobs: Jobs, name: str) -> list[Run]:
    name = name.replace("su3", "paper")
    steps = (3, 8) if name == "paper_4d_beta6" else (1, 2, 4)
    return [_sample(jobs, name, f"{k}_steps", {"sampler.steps": k, "samples": _CURVE_SAMPLES}) for k in steps]


def _draw(
    axes: list[Axes], staples: np.ndarray, seconds: np.ndarray, bias: np.ndarray, **style: object
) -> None:
    for panel, cost in zip(axes, (staples, 1e3 * seconds), strict=True):
        panel.loglog(cost, bias, lw=1.2, ms=4, **style)


def bias_against_cost(jobs: Jobs) -> str:
    """Also the cost at which each Monte Carlo chain first comes as close as the samples can tell."""
    rows = []
    for name in _SAMPLES:
        ours = _ours(jobs, name)
        theory, found = ours[-1].theory, ours[-1].verdict.observables
        figure, axes = panels([str(theory)] * 2, "staple sums a sample", width=4.5)
        for label, runs, colour in (
            ("gaugediff", ours, RED),
            ("the paper's sampler", _papers(jobs, name), BLUE),
        ):
            points = np.array([(run.cost.staples, seconds_of(run), run.verdict.worst_bias) for run in runs])
            _draw(axes, *points.T, color=colour, marker="o", label=label)
        row = [theory, f"{ours[-1].cost.staples:.0f} ({milliseconds(seconds_of(ours[-1]))} ms)"]
        for label, (algorithm, start, colour, line) in _CHAINS.items():
            updates = (60 if algorithm["name"] == "hmc" else 30) if name == "su3_4d_beta6" else 20
            batches = range(1 if jobs.quick else _CURVE_SAMPLES // 32)
            parts = [
                relax(theory, algorithm, Backend(), start, updates, 32, jobs.seed * 100 + k, list(found))
                for k in batches
            ]
            misses = [
                (np.mean([part.values[key] for part in parts], (0, 2)) - row.target.mean) / row.target.spread
                for key, row in found.items()
            ]
            bias, staples = np.abs(misses).max(0), parts[0].staples
            seconds = np.median([part.seconds for part in parts], 0)
            _draw(axes, staples[1:], seconds[1:], bias[1:], color=colour, ls=line, label=label)
            first = np.argmax(bias < _FLOOR)
            row.append(
                f"{staples[first]:.0f} ({milliseconds(seconds[first])} ms)"
                if first
                else f"over {staples[-1]:.0f}"
            )
        for panel in axes:
            panel.axhspan(0.01, _FLOOR, color="0.92", zorder=0)
            panel.set(ylim=(0.01, 50), ylabel="worst bias / sigma")
        axes[1].set_xlabel("ms a sample")
        jobs.save(f"cost_{name}", add_legend(figure))
        rows.append(row)
    return table(["Theory", "gaugediff", *_CHAINS], rows)


if __name__ == "__main__":
    run_study(
        "accuracy",
        __doc__,
        (
            exact,
            cheap_exact,
            larger,
            bias_against_cost,
            ode_alone,
            ode_larger,
            ode_other_samplers,
            ranking,
        ),
        seed=1,
        trains=False,
    )

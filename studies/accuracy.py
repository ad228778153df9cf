"""Measures the shipped models of SU(3): exact sampling, other lattices and samplers, and their rivals."""

import numpy as np
import torch

import gaugediff as gd
from gaugediff.diffusion.weights import effective_fraction
from studies import rivals
from studies.jobs import Jobs, Settings, run_study
from studies.rows import QUIET, Row, all_biases, judged, weights, worst
from studies.shipped import rows_of, sample_shipped

_MODELS = "su3_2d_beta6", "su3_2d_beta12_fast", "su3_4d_beta3", "su3_4d_beta6"
_EXACT, _DEEP = "su3_2d_beta6_exact", "su3_4d_beta6_ode"
_FEW = {"samples": 32, "test": 128, "chains": 16}


def _variant(jobs: Jobs, name: str, label: str, changes: Settings) -> Row:
    return {"model": name, "variant": label} | judged(sample_shipped(jobs, name, label, changes))


def seeds(jobs: Jobs) -> list[Row]:
    """How the effective sample size scatters over runs of one model. The last row has them all together."""
    model, rows, runs = gd.load(_EXACT), [], []
    for seed in range(jobs.seed, jobs.seed + jobs.size(60, 20), 10):
        runs.append(samples := model.sample(jobs.size(1024, 16), seed=seed, batch_size=32))
        assert samples.log_weights is not None
        logs = np.sort(samples.log_weights.numpy())
        ess = {"ess_percent": 100 * np.array(effective_fraction(logs)), "variance_of_logs": logs.var()}
        without = {"ess_percent_without_the_largest": 100 * effective_fraction(logs[:-1])[0]}
        rows.append({"seed": seed, "samples": len(samples), **ess, **without})
    links, log_weights = (torch.cat([getattr(x, key) for x in runs]) for key in ("links", "log_weights"))
    verdict = gd.judge(model.theory, links, log_weights=log_weights, reference=0, observables=["3x2", "3x3"])
    pooled = {"seed": "all", "samples": len(links), "staples": runs[0].staples}
    return [*rows, pooled | weights(verdict) | worst(all_biases(verdict))]


def cheap_exact(jobs: Jobs) -> list[Row]:
    return rows_of(jobs, _EXACT, "su3_2d_beta12_exact")


def exact(jobs: Jobs) -> list[Row]:
    """Models that were not built for it."""
    steps = {"su3_2d_beta6": 2000, "su3_2d_beta12": 1200, "su3_4d_beta3": 600}
    settings = {"sampler": "exact", "samples": 1024}
    return [_variant(jobs, name, "exact", settings | {"sampler.steps": n}) for name, n in steps.items()]


def larger(jobs: Jobs) -> list[Row]:
    lattices = {name: "64x64" if "2d" in name else "8x8x8x8" for name in _MODELS[: jobs.size(4, 1)]}
    return [_variant(jobs, name, x, {"lattice": x, **_FEW}) for name, x in lattices.items()]


def bias_against_cost(jobs: Jobs) -> list[Row]:
    return rivals.counts(jobs, _MODELS)


def times(jobs: Jobs) -> list[Row]:
    return [rivals.times(jobs, name) for name in _MODELS]


def ode_alone(jobs: Jobs) -> list[Row]:
    return [_variant(jobs, _DEEP, "own", {}), _variant(jobs, _DEEP, "plain", {"sampler.extrapolation": 0})]


def ode_larger(jobs: Jobs) -> list[Row]:
    lattices = ["4x4x4x6"] if jobs.quick else ["6x6x6x6", "8x8x8x8"]
    return [_variant(jobs, _DEEP, x, {"lattice": x, **_FEW}) for x in lattices]


def ode_other_samplers(jobs: Jobs) -> list[Row]:
    tuned = {"steps": 20, "power": 1, "knots": "[0.014,0.18,0.7]", "extrapolation": 2.55}
    kinetic = {f"sampler.{key}": x for key, x in (tuned | {"extrapolation_start": 0.7}).items()}
    return [
        _variant(jobs, _DEEP, "kinetic", {"sampler": "kinetic", "seed": 2, **kinetic}),  # seed 1 tuned it
        _variant(jobs, _DEEP, "exact", {"sampler": "exact", "sampler.steps": 400, "samples": 64}),
    ]


def ranking(jobs: Jobs) -> list[Row]:
    """Whether val/loss ranks models of one theory as their effective sample sizes do."""
    shared = {"lattice": "8x8", "algorithm": "heatbath", "steps": 600, "test": 0, **QUIET}
    shared |= {"sampler": "exact", "sampler.steps": jobs.size(300, 10)}
    networks = [("resnet", "layers", n) for n in ("1", "2")] + [("loopnet", "layers", n) for n in ("1", "3")]
    networks += [("conv", "channels", n) for n in ("[2]", "[2,4,4]")]
    rows = []
    for place, (name, key, size) in enumerate(networks[:: jobs.size(1, 5)]):
        run = jobs.train(f"ranking_{place}", shared | {"model": name, f"model.{key}": size})
        loss = run.nats["val/loss"][1][-1]
        rows.append({"network": f"{name}, {key} = {size}", "val/loss": loss} | weights(run.verdict))
    return sorted(rows, key=lambda row: row["val/loss"])


if __name__ == "__main__":
    deep = ode_alone, ode_larger, ode_other_samplers
    run_study(
        "accuracy", __doc__, [seeds, cheap_exact, exact, larger, bias_against_cost, times, *deep, ranking], 1
    )

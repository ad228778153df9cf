"""Refined ensembles of SU(3) where the heat bath freezes, and warm starts with two flavours."""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import gaugediff as gd
from gaugediff.analysis.measurements import measure_source
from gaugediff.analysis.tables import number, plain, with_error
from gaugediff.experiment.cli import main
from gaugediff.fields.backend import Backend
from gaugediff.physics import dirac
from gaugediff.physics.spacing import flow_scale
from gaugediff.storage.atomic import write_text
from gaugediff.storage.hdf5 import Ensemble
from studies.fermion_chains import MODEL, STEPS, THEORY
from studies.jobs import Jobs, run_study
from studies.markdown import table

_RESULTS = Path(__file__).parent / "results" / "refinement"
_PAIRS = {6.42: (5.96, 12, 64), 6.21: (5.8, 9, 256)}
"""For each fine beta: the coarse one, the coarse extent, and the number of configurations."""
_PUBLISHED = {6.42: "t0 = 11.241(23)", 6.21: "t0 = 6.2191(20), Q^2 = 1.741(7)"}
_CASCADE = "su3_4d_beta6_cascade"
_CHAINS = 4
_QUENCHED = 5.77  # the heat bath that is closest to the two flavours
_HEADINGS = ["Ensemble", "Rows", "Updates", "t0", "Q^2", "4x4", "Seconds a row", "Seconds an independent Q^2"]


def _kept(jobs: Jobs, name: str, make: Callable[[], Any]) -> Any:
    """Raw results belong in the repository, as they take hours. Those of a quick run do not."""
    path = (jobs.folder if jobs.quick else _RESULTS) / f"{name}_{jobs.seed}.json"
    if not path.exists():
        write_text(path, json.dumps(plain(make())) + "\n")
    return json.loads(path.read_text())


def _made(jobs: Jobs, name: str, *words: object) -> Path:
    """The `out` of a command, which goes on if it was stopped."""
    out = jobs.folder / f"{name}_{jobs.seed}.h5"
    if not out.exists() and (status := main([*map(str, words), f"seed={jobs.seed}", f"out={out}"])):
        raise SystemExit(status)
    return out


def _sizes(jobs: Jobs, beta: float) -> tuple[float, str, int]:
    coarse, extent, count = _PAIRS[beta]
    return coarse, "x".join([str(2 if jobs.quick else extent)] * 4), 4 if jobs.quick else count


def _coarse(jobs: Jobs, beta: float) -> Path:
    coarse, lattice, count = _sizes(jobs, beta)
    theory = "dimension=4", f"lattice={lattice}", f"beta={coarse}"
    lengths = f"algorithm.thermalisation={20 if jobs.quick else 200}", "algorithm.spacing=20"
    words = *theory, "algorithm=heatbath", *lengths, f"samples={count}", f"chains={_CHAINS}"
    return _made(jobs, f"coarse_{coarse}", "generate", *words)


def _refined(jobs: Jobs, beta: float, finish: object) -> Path:
    words = f"beta={beta}", f"finish={finish}", f"finish_limit={4 if jobs.quick else 256}"
    return _made(jobs, f"fine_{beta}_{finish}", "refine", _coarse(jobs, beta), *words)


def _measured(jobs: Jobs, make: Callable[[], Path], *before: Callable[[], Path]) -> dict[str, Any]:
    """With the seconds of the ensembles that it was made from, their thermalisation included."""
    fine, seconds = Ensemble(make()), 0.0
    for stored in (ensemble.attributes for ensemble in (fine, *(Ensemble(path()) for path in before))):
        if chains := stored.get("monte_carlo"):
            stored = chains
            share = chains["thermalisation"] * _CHAINS / (chains["spacing"] * len(fine))
        seconds += stored["seconds_per_sample"] * (1 + share if chains else 1)
        seconds += stored.get("finish", {}).get("watch_seconds", 0.0)
    time = 0.3 if jobs.quick else 1.3 * flow_scale(fine.beta or 0)
    found = measure_source(fine, Backend(), time, None, 4)
    return {"seconds": seconds, "finish": fine.attributes.get("finish")} | {
        "values": found.series.values,
        "estimates": {name: [x.mean, x.error, x.tau_int] for name, x in found.estimates.items()},
    }


def _row(jobs: Jobs, name: str, *makers: Callable[[], Path]) -> list[object]:
    found = _kept(jobs, name, partial(_measured, jobs, *makers))
    estimates = {key: np.array(x, float) for key, x in found["estimates"].items()}
    cells = [
        with_error(*estimates[key][:2]) if key in estimates else "" for key in ("t0", "charge_squared", "4x4")
    ]
    rows = 2 * np.fmax(0.5, estimates["charge_squared"][2])
    seconds = number(found["seconds"]), number(rows * found["seconds"])
    return [name, len(found["values"]["1x1"]), (found["finish"] or {}).get("updates", ""), *cells, *seconds]


def _interpolated(jobs: Jobs, beta: float, finishes: tuple[object, ...]) -> str:
    coarse = partial(_coarse, jobs, beta)
    rows = [_row(jobs, f"coarse_{_PAIRS[beta][0]}", coarse)]
    rows += [_row(jobs, f"fine_{beta}_{n}", partial(_refined, jobs, beta, n), coarse) for n in finishes]
    return table(_HEADINGS, rows) + f"\nPublished: {_PUBLISHED[beta]}.\n"


def interpolation(jobs: Jobs) -> str:
    return _interpolated(jobs, 6.42, (40, "auto"))


def check(jobs: Jobs) -> str:
    return _interpolated(jobs, 6.21, (20,))


def _charges(jobs: Jobs, row: int, stride: int, looks: int) -> dict[str, Any]:
    fine = Ensemble(_refined(jobs, 6.42, 40))
    theory, links, charges = gd.Theory.from_dict(fine.attributes["theory"]), fine.read([row]), []
    for _ in range(looks + 1):
        charges.append(gd.measure(gd.flow(links, 4), "topological_charge")["topological_charge"].item())
        links = (done := gd.evolve(theory, links, stride, seed=jobs.seed)).links
    return {"charges": charges, "seconds": done.seconds / stride}


def heat_bath(jobs: Jobs) -> str:
    """A charge that diffuses by D in an update gives an independent Q^2 in 2 <Q^2> / D updates."""
    count, stride, looks = (2, 1, 2) if jobs.quick else (8, 50, 12)
    chains = [_kept(jobs, f"heat_bath_{k}", partial(_charges, jobs, k, stride, looks)) for k in range(count)]
    jumps = np.diff(np.rint([chain["charges"] for chain in chains])) ** 2 / stride
    seconds, rows = np.median([chain["seconds"] for chain in chains]), []
    for name, part in {
        "first sixth": jumps[:, : max(1, looks // 6)],
        "second half": jumps[:, looks // 2 :],
        "all": jumps,
    }.items():
        rate, error = part.mean(), part.mean(1).std(ddof=1) / np.sqrt(count)
        updates = np.array([1, error / rate]) * 2 * 1.7 / rate if rate else np.full(2, np.nan)
        rows.append([name, with_error(rate, error), with_error(*updates), with_error(*updates * seconds)])
    return table(["Of the chains", "D", "Updates an independent Q^2, for <Q^2> = 1.7", "Seconds"], rows)


def _trained(jobs: Jobs, beta: float, lattice: str, stages: str, steps: int) -> Path:
    settings = {"init": _CASCADE, "beta": beta, "lattice": lattice, "dimension": 4, "algorithm": "heatbath"}
    settings |= {"loss.name": "cascade", "loss.only": stages, "steps": steps, "learning_rate": 0.004}
    settings |= {"batch_size": 2, "data.train": 256, "chains": 16, "monitor.every": 0, "test": 0}
    if not (jobs.folder / (name := f"model_{beta}") / "summary.json").exists():
        jobs.train(name, settings | {"samples": 16, "sample_batch": 4, "diagnostics": "false"})
    return jobs.folder / name


def diffusion(jobs: Jobs) -> str:
    """From noise: a cascade at the coarse beta, and a refinement that was trained on a small lattice."""
    beta, lattice, count = _sizes(jobs, 6.42)
    lattice, small = ("4x4x4x4",) * 2 if jobs.quick else (lattice, "8x8x8x8")

    def coarse() -> Path:
        model = _trained(jobs, beta, lattice, "[rough,smooth,refining0,final]", 1000)
        words = f"samples={count}", "sample_batch=4", "test=0", "diagnostics=false"
        return _made(jobs, "sampled", "sample", f"checkpoint={model}", *words, f"hydra.run.dir={model}_run")

    def fine() -> Path:
        model = _trained(jobs, 6.42, small, "[refining0,final]", 1000)
        return _made(jobs, "learned", "refine", coarse(), f"checkpoint={model}", "finish=0")

    return table(_HEADINGS, [_row(jobs, "sampled", coarse), _row(jobs, "learned", fine, coarse)])


def _starts(jobs: Jobs, theory: gd.Theory, count: int) -> dict[str, Callable[[], Tensor]]:
    def cold(theory: gd.Theory) -> Tensor:
        return Backend().unit(theory.group, theory.lattice, count).unpack()

    def quenched(theory: gd.Theory) -> Tensor:
        return gd.evolve(gd.Theory("su3", theory.lattice, _QUENCHED), cold(theory), 60, seed=jobs.seed).links

    def repeated() -> Tensor:
        half = theory.on([theory.lattice.extents[0]] * 4)
        links = gd.evolve(half, quenched(half), 1 if jobs.quick else 30, **_hmc(jobs)).links
        return torch.cat([links, links], 4)

    return {
        "cascade": lambda: gd.load(MODEL, lattice=theory.lattice).sample(count, seed=jobs.seed).links,
        "cold": partial(cold, theory),
        "repeated": repeated,
        "quenched": partial(quenched, theory),
    }


def _hmc(jobs: Jobs) -> dict[str, Any]:
    """With the tuning of equilibrium for every start, which is no part of any cost."""
    algorithm = {"name": "hmc", "steps": 1 if jobs.quick else STEPS, "hasenbusch": 0.7}
    theory = THEORY.on("2x2x2x2") if jobs.quick else THEORY

    def tuned() -> Any:
        links = gd.generate(gd.Theory("su3", theory.lattice, _QUENCHED), 2, algorithm="heatbath", seed=0)
        return gd.evolve(theory, links, 1, algorithm=algorithm, seed=0).tuning

    return {"algorithm": algorithm, "seed": jobs.seed, "tuning": _kept(jobs, "tuning", tuned)}


def _equilibrated(jobs: Jobs, theory: gd.Theory, start: Callable[[], Tensor]) -> dict[str, Any]:
    options, clock = _hmc(jobs), time.process_time()
    links, iterations, solve = start(), [], dirac.conjugate_gradients
    seconds = (time.process_time() - clock) / len(links)

    def counting(*arguments: Any) -> tuple[Tensor, Tensor]:
        iterations.append((found := solve(*arguments))[1].double().mean().item())
        return found

    with patch.object(dirac, "conjugate_gradients", counting):
        first = gd.evolve(theory, links, 4, **options)
    done = gd.evolve(theory, links, "auto", limit=2 if jobs.quick else 64, **options)
    assert done.convergence is not None
    early = {"start_seconds": seconds, "acceptance": first.acceptance, "iterations": np.mean(iterations)}
    return early | {"seconds": done.seconds} | done.convergence.to_dict()


def two_flavours(jobs: Jobs) -> str:
    """The raw results have each observable at each look, from which a time to any accuracy follows."""
    theory, rows = THEORY.on("4x4x4x8" if jobs.quick else "8x8x8x16"), []
    for name, start in _starts(jobs, theory, 2 if jobs.quick else 8).items():
        found = _kept(jobs, f"two_flavours_{name}", partial(_equilibrated, jobs, theory, start))
        keys = "start_seconds", "start_bias", "acceptance", "iterations", "seconds", "bound"
        rows.append([name, found["updates"], *(number(found[key]) for key in keys)])
    early = "Acceptance in the first 4", "Iterations a solve in those"
    return table(
        ["Start", "Trajectories", "Its seconds", "Its bias", *early, "Seconds of HMC", "Bound"], rows
    )


if __name__ == "__main__":
    run_study("refinement", __doc__, [interpolation, heat_bath, check, diffusion, two_flavours], 3, False)

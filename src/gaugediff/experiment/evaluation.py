"""Sampling from a model and judging the samples: the end of `train`, and all of `gaugediff sample`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gaugediff.analysis.errors import Series
from gaugediff.analysis.measurements import measure_source
from gaugediff.analysis.report import write_report
from gaugediff.analysis.run import Cost, Finish, Run, Trace
from gaugediff.analysis.verdict import judge
from gaugediff.diffusion.forward import diffuse
from gaugediff.diffusion.model import ScoreModel
from gaugediff.experiment.checkpoint import Checkpoint, locate
from gaugediff.experiment.console import progress
from gaugediff.experiment.ensembles import monte_carlo
from gaugediff.experiment.memory import require_memory
from gaugediff.experiment.resolve import absolute, backend_of, ensemble_path, load_plugins, sampler_of
from gaugediff.experiment.rundir import REPORT, TRACE, claim, is_started
from gaugediff.experiment.sampling import TRACED_SAMPLES, TRACED_TIMES, correct, draw
from gaugediff.experiment.schema import Evaluation, Part, Sample
from gaugediff.fields.backend import Backend
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.montecarlo.relaxation import relax
from gaugediff.networks.layers import FieldNetwork
from gaugediff.physics.observables import measure, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.storage.atomic import prepare_target
from gaugediff.storage.hdf5 import Ensemble

_RELAXATION = {"updates": 60, "chains": 32}


def observables_of(settings: Evaluation, theory: Theory) -> list[str]:
    return list(dict.fromkeys([*standard_observables(theory.lattice), *settings.observables]))


def check_evaluation(settings: Evaluation, theory: Theory) -> None:
    """Find now whatever would stop the evaluation later."""
    backend = backend_of(settings)
    backend.resolve(theory.group)
    batches = {"sample_batch": min(settings.sample_batch, settings.samples)}
    require_memory(theory, backend, **batches, chains=min(settings.chains, settings.test))
    sampler_of(settings)
    if settings.chain and settings.sampler["name"] != "exact":
        raise InputError("chain=true needs weighted samples: add sampler=exact")
    if settings.flow and theory.lattice.dimension != 4:
        raise InputError("flow needs four dimensions")
    build_algorithm(theory, settings.algorithm)
    if settings.observables:
        measure(backend.unit(theory.group, theory.lattice, 1), settings.observables)
    settings.cache = settings.cache and absolute(settings.cache)


def series_of(ensemble: Ensemble, backend: Backend, names: Sequence[str], size: int) -> Series:
    found = []
    with progress("measuring", len(ensemble), " configurations", delay=2) as bar:
        for first in range(0, len(ensemble), size):
            links = ensemble.read(slice(first, first + size))
            found.append(measure(backend.pack(links), names))
            bar.update(len(links))
    values = {name: np.concatenate([batch[name] for batch in found]) for name in names}
    return Series(values, ensemble.log_weights, ensemble.chains)


def reference_of(settings: Evaluation, theory: Theory) -> Ensemble | None:
    return monte_carlo(settings, theory, "test", settings.test) if settings.test else None


def _forward(model: ScoreModel, settings: Evaluation, reference: Ensemble) -> Trace:
    names, times = standard_observables(model.theory.lattice), np.linspace(0, 1, TRACED_TIMES + 1)
    count, batches = min(len(reference), TRACED_SAMPLES), []
    for first in range(0, count, settings.sample_batch):
        field = model.backend.pack(reference.read(slice(first, min(count, first + settings.sample_batch))))
        rng = generator(settings.seed, "forward", first, device=model.backend.device)
        batches.append([measure(noised, names) for _, noised in diffuse(field, model.schedule, times, rng)])
    return Trace(
        times, {name: np.hstack([[row[name] for row in rows] for rows in batches]) for name in names}
    )


def _diagnostics(
    model: ScoreModel, settings: Evaluation, directory: Path, reference: Ensemble | None
) -> dict[str, Any]:
    theory, found = model.theory, dict[str, Any]()
    names = standard_observables(theory.lattice)
    with np.load(directory / TRACE) as trace:
        found["reverse"] = Trace(
            trace["times"], dict(zip(names, trace["values"].swapaxes(0, 1), strict=True))
        )
    if reference is not None:
        found["forward"] = _forward(model, settings, reference)
    if reference is not None and not theory.is_matrix_model:
        chains = min(_RELAXATION["chains"], settings.chains, settings.test)
        found["relaxation"] = relax(
            theory,
            {"name": "hmc"},
            model.backend,
            start="hot",
            updates=_RELAXATION["updates"],
            chains=chains,
            seed=settings.seed,
            names=names,
        )
    return found


def draw_raw(model: ScoreModel, settings: Evaluation, directory: Path, out: Path) -> Path:
    """The part of the evaluation in which every rank takes part."""
    path = directory / "raw.h5" if settings.finish or settings.chain else out
    draw(model, settings, directory, path)
    return path


def assess(model: ScoreModel, settings: Evaluation, directory: Path, raw_path: Path, out: Path) -> Run:
    """Correct the raw samples if that is asked for, and measure them and the reference."""
    theory, backend, raw = model.theory, model.backend, Ensemble(raw_path)
    reference = reference_of(settings, theory)

    def series(ensemble: Ensemble) -> Series:
        return series_of(ensemble, backend, observables_of(settings, theory), settings.sample_batch)

    samples = series(raw)
    facts: dict[str, Any] = {"parameters": sum(weight.numel() for weight in model.parameters())}
    if not (isinstance(model.network, FieldNetwork) or theory.is_matrix_model):
        facts["caveat"] = "the staple sums of a plain PyTorch network are not counted in the cost"
        warnings.warn(facts["caveat"], stacklevel=2)
    found = _diagnostics(model, settings, directory, reference) if settings.diagnostics else {}
    if reference is not None:
        found |= {"reference": series(reference), "monte_carlo": reference.attributes["monte_carlo"]}
    ensembles = {"samples": raw, "Monte Carlo": reference}
    if raw_path != out:
        corrected = correct(model, settings, raw, out)
        if hmc := corrected.attributes.get("finish"):
            cost = Cost(hmc["staples"], hmc["seconds"])
            found["finished"] = Finish(series(corrected), settings.finish, hmc["acceptance"], cost)
        if settings.chain:
            facts["chain acceptance"] = corrected.attributes["chain_acceptance"]
            # A chain that hardly moves has wide error bars, but it is no better than its weights.
            judged = series(corrected) if samples.trusted else samples
            facts["chain verdict"] = judge(theory, judged, found.get("reference")).sentence
    if theory.is_matrix_model and raw.log_weights is None:
        found["eigenangles"] = {"samples": torch.linalg.eigvals(raw.read(slice(2**16))).angle().numpy()}
    if not theory.is_matrix_model and (settings.diagnostics or settings.flow):
        with progress("measuring", len(raw) + settings.test, " configurations", delay=2) as bar:
            found["measurements"] = {
                label: measure_source(ensemble, backend, flow=settings.flow, progress=bar.update)
                for label, ensemble in ensembles.items()
                if ensemble is not None
            }
    cost = Cost(raw.attributes["staples_per_sample"], raw.attributes["seconds_per_sample"])
    return Run(theory, samples, cost, asdict(settings), facts=facts, **found)


def objective(run: Run, budget: float | None) -> float:
    """The worst bias in sigma, plus the share by which the cost exceeds the budget. Infinite if unknown."""
    verdict = run.finished_verdict or run.verdict
    if verdict.status == "untrusted" or not math.isfinite(verdict.worst_bias):
        return math.inf
    staples = run.cost.staples + (run.finished.cost.staples if run.finished else 0)
    return verdict.worst_bias + (max(0.0, staples / budget - 1) if budget else 0.0)


def conclude(run: Run, settings: Evaluation, directory: Path) -> Run:
    """Write the report and print the verdict."""
    run = replace(run, facts={**run.facts, "objective": objective(run, settings.objective.budget)})
    write_report(run, directory)
    lines = [f"\n{run.theory}, {len(run.samples)} samples", run.verdict.table(), run.verdict.sentence]
    if run.finished and run.finished_verdict:
        lines += [f"\nAfter {run.finished.trajectories} HMC trajectories", run.finished_verdict.table()]
        lines.append(run.finished_verdict.sentence)
    if settings.chain:
        lines.append(f"\nMetropolis chain, acceptance {run.facts['chain acceptance']:.0%}")
        lines.append(run.facts["chain verdict"])
    costs = {"diffusion": run.cost, "finish": run.finished and run.finished.cost}
    if (chains := run.monte_carlo) is not None:
        costs["Monte Carlo"] = Cost(chains["staples_per_sample"], chains["seconds_per_sample"])
    each = [f"{name} {c.staples:.0f} ({1e3 * c.seconds:.3g} ms)" for name, c in costs.items() if c]
    print(*lines, f"Staple sums a sample: {', '.join(each)}", f"Report: {directory / REPORT}", sep="\n")
    return run


def _chosen(given: Part, stored: Part) -> Part:
    return given if "name" in given else stored | given


def sample(settings: Sample, directory: Path) -> Run:
    """Sample from a checkpoint into `settings.out`, and report in `directory`."""
    load_plugins(settings)
    if (path := locate(settings.checkpoint)).stem != settings.checkpoint:
        settings.checkpoint = absolute(str(path))
    checkpoint = Checkpoint.read(path)
    settings.sampler = _chosen(settings.sampler, checkpoint.sampler)
    # A corrector would spoil the weights.
    stored = {"name": "none"} if settings.sampler["name"] == "exact" else checkpoint.corrector
    settings.corrector = _chosen(settings.corrector, stored)
    settings.lattice = None if settings.lattice is None else str(Lattice.parse(settings.lattice))
    check_evaluation(settings, checkpoint.theory_on(settings.lattice))
    model = checkpoint.model(backend_of(settings), settings.lattice)
    settings.out = settings.out and ensemble_path(settings.out)
    out = Path(settings.out or directory / "samples.h5")
    if settings.out and not is_started(directory):
        prepare_target(out, settings.overwrite)
    with claim(directory, settings):
        run = assess(model, settings, directory, draw_raw(model, settings, directory, out), out)
        config = {**run.config, "model": checkpoint.network, "schedule": checkpoint.schedule}
        return conclude(replace(run, config=config), settings, directory)

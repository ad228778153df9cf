"""Samples from a model, written batch by batch so that an interrupted run loses one batch at most."""

import hashlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.weights import independence_chain
from gaugediff.experiment.console import Diverged, progress
from gaugediff.experiment.resolve import sampler_of
from gaugediff.experiment.rundir import TRACE, run_id
from gaugediff.experiment.schema import Evaluation
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.hmc import finish
from gaugediff.physics.observables import measure, standard_observables
from gaugediff.problems import InputError
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter

TRACED_SAMPLES = 256
TRACED_TIMES = 16


@dataclass
class Batch:
    """`staples` and `seconds` are sums over the batch; `trace` is (times, observables, B)."""

    links: Tensor
    log_weights: Tensor | None
    staples: float
    seconds: float
    times: list[float]
    trace: Tensor | None


@torch.no_grad()
def draw_batch(
    model: ScoreModel,
    sampler: Any,
    count: int,
    rng: torch.Generator,
    traced: bool = False,
    advance: Callable[[float], Any] = lambda _: None,
) -> Batch:
    """Reverse diffusion from a Haar start. `advance` is given the share of the batch that each step does."""
    theory = model.theory
    names = standard_observables(theory.lattice)
    stride = math.ceil(sampler.steps / TRACED_TIMES)
    times: list[float] = []
    trace = []
    calls, aside = 0, 0.0

    def observe(t: float, field: Field) -> None:
        nonlocal calls, aside
        if traced and (calls % stride == 0 or calls == sampler.steps):
            begun = time.perf_counter()
            times.append(float(t))
            trace.append(np.stack(list(measure(field, names).values())))
            aside += time.perf_counter() - begun
        calls += 1
        advance(1 / (sampler.steps + 1))

    start = time.perf_counter()
    with count_staples() as cost:
        samples = sampler(model, model.backend.haar(theory.group, theory.lattice, count, rng), rng, observe)
    links = samples.links.unpack().cpu()
    return Batch(
        links,
        None if samples.log_weights is None else samples.log_weights.cpu(),
        cost.per_sample(theory.lattice, count) * count,
        time.perf_counter() - start - aside,
        times,
        torch.from_numpy(np.stack(trace)) if traced else None,
    )


def rehearse(model: ScoreModel, settings: Evaluation) -> Batch:
    """A short run, which shows faults early and compiles the kernels before anything is timed."""
    short = settings.sampler | ({"steps": 2} if settings.sampler.get("steps", 0) > 2 else {})
    count, rng = min(settings.sample_batch, settings.samples, 16), generator(0, device=model.backend.device)
    return draw_batch(model, sampler_of(replace(settings, sampler=short)), count, rng)


def _from_all_ranks(value: Any) -> list[Any]:
    if not dist.is_initialized():
        return [value]
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def _job(model: ScoreModel, directory: Path) -> dict[str, Any]:
    """The run fixes the settings, but the checkpoint that they name may have been trained further since."""
    weights = hashlib.sha256()
    for tensor in model.network.state_dict().values():
        weights.update(tensor.cpu().numpy().tobytes())
    return {"run": run_id(directory), "weights": weights.hexdigest()[:16]}


def _is_done(path: Path, job: Mapping[str, Any]) -> bool:
    try:
        return path.exists() and Ensemble(path).attributes.get("job") == job
    except InputError:
        return False


def _writer(
    path: Path, model: ScoreModel, settings: Evaluation, job: Mapping[str, Any], weighted: bool
) -> EnsembleWriter:
    theory, dtype = model.theory, model.backend.dtype
    return EnsembleWriter(
        path, theory.group, theory.lattice, settings.samples, job, weighted, settings.overwrite, dtype
    )


def draw(model: ScoreModel, settings: Evaluation, directory: Path, path: Path) -> None:
    """Write raw samples to `path`. The ranks take batches in turn, and the first one writes them all.

    Batch i has its own random stream, so the samples do not depend on the number of ranks.
    """
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    sampler, size = sampler_of(settings), settings.sample_batch
    weighted = rehearse(model, settings).log_weights is not None
    writer = None
    if rank == 0 and not _is_done(path, job := _job(model, directory)):
        writer = _writer(path, model, settings, job, weighted)
    written = _from_all_ranks(writer.written if writer else None)[0]
    if written is None:
        return
    state = (writer and writer.state) or {"staples": 0.0, "seconds": 0.0, "times": [], "traces": []}
    shown = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
    with progress("sampling", settings.samples, initial=written, disable=rank > 0, bar_format=shown) as bar:

        def advance(share: float) -> None:
            bar.update(min(share * size * ranks, settings.samples - bar.n))

        for turn in range(written, settings.samples, size * ranks):
            first, mine = turn + rank * size, None
            if first < settings.samples:
                rng = generator(settings.seed, "sample", first // size, device=model.backend.device)
                traced = settings.diagnostics and first < TRACED_SAMPLES
                mine = draw_batch(model, sampler, min(size, settings.samples - first), rng, traced, advance)
            for batch in filter(None, _from_all_ranks(mine)):
                _require_finite(batch)
                if writer:
                    _store(writer, state, batch)
        advance(settings.samples)
    if writer:
        if state["traces"]:
            with atomic_path(directory / TRACE, overwrite=True) as temporary:
                np.savez(temporary, times=state["times"], values=torch.cat(state["traces"], -1).numpy())
        costs = {f"{key}_per_sample": state[key] / settings.samples for key in ("staples", "seconds")}
        origin = {"theory": model.theory.to_dict(), "seed": settings.seed, "config": asdict(settings)}
        writer.finish(origin | costs | {"job": job})


def _require_finite(batch: Batch) -> None:
    weights = batch.log_weights
    if not batch.links.isfinite().all() or (weights is not None and not (weights < math.inf).all()):
        raise Diverged("the sampler diverged: take more sampler.steps, or train with a lower learning_rate")


def _store(writer: EnsembleWriter, state: dict[str, Any], batch: Batch) -> None:
    writer.append(batch.links, batch.log_weights)
    state["staples"] += batch.staples
    state["seconds"] += batch.seconds
    if batch.trace is not None:
        state["times"] = batch.times
        state["traces"].append(batch.trace)
    writer.save(state)


def correct(model: ScoreModel, settings: Evaluation, raw: Ensemble, path: Path) -> Ensemble:
    """Write the raw samples after the independence-Metropolis chain, the HMC finish, or both.

    HMC leaves the target invariant, so weights that the chain has not used up stay valid.
    """
    job = raw.attributes["job"]
    if _is_done(path, job):
        return Ensemble(path)
    theory, count = model.theory, len(raw)
    rows, weights, added = np.arange(count), raw.log_weights, {}
    if settings.chain and weights is not None:
        rows, weights = independence_chain(weights, settings.seed), None
        added = {"chains": 1, "chain_acceptance": float(np.mean(rows[1:] != rows[:-1]))}
    writer = _writer(path, model, settings, job, weights is not None)
    sums = writer.state or {"staples": 0.0, "seconds": 0.0, "acceptance": 0.0}
    with progress("correcting", count, " configurations", initial=writer.written) as bar:
        for first in range(writer.written, count, settings.sample_batch):
            chosen = rows[first : first + settings.sample_batch]
            links = raw.read(chosen)
            if settings.finish:
                rng = generator(settings.seed, "finish", first, device=model.backend.device)
                start = time.perf_counter()
                with count_staples() as cost:
                    field, acceptance = finish(model.backend.pack(links), theory, settings.finish, rng)
                links = field.unpack()
                sums["seconds"] += time.perf_counter() - start
                sums["staples"] += cost.per_sample(theory.lattice, len(chosen)) * len(chosen)
                sums["acceptance"] += acceptance * len(chosen)
            writer.append(links, None if weights is None else weights[chosen])
            writer.save(sums)
            bar.update(len(chosen))
    means = {key: value / count for key, value in sums.items()}
    totals = {
        f"{key}_per_sample": raw.attributes[f"{key}_per_sample"] + means[key]
        for key in ("staples", "seconds")
    }
    kept = {key: raw.attributes[key] for key in ("theory", "seed", "config")}
    writer.finish(kept | added | totals | {"job": job, "finish": means if settings.finish else None})
    return Ensemble(path)

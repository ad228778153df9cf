"""Samples from a model, written batch by batch so that an interrupted run loses one batch at most."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from gaugediff.diffusion.drawing import SampleSet, Tracer, draw_batch
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import build_sampler, is_function
from gaugediff.diffusion.sampler import Observer
from gaugediff.diffusion.weights import independence_chain
from gaugediff.experiment.console import progress
from gaugediff.experiment.runs.directory import TRACE, run_id
from gaugediff.fields.cost import count_staples
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo import heatbath, hmc
from gaugediff.problems import InputError
from gaugediff.registry import Part
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter

TRACED_SAMPLES = 256
NEEDS_WEIGHTS = "chain=true needs weighted samples: add sampler=exact"
_FINISHES = {"hmc": hmc.finish, "heatbath": heatbath.finish}


def _from_all_ranks(value: Any) -> list[Any]:
    if not dist.is_initialized():
        return [value]
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def _job(model: ScoreModel, directory: Path) -> dict[str, Any]:
    weights = hashlib.sha256()
    for tensor in model.network.state_dict().values():
        weights.update(tensor.cpu().numpy().tobytes())
    return {"run": run_id(directory), "weights": weights.hexdigest()[:16]}


def _is_done(path: Path, job: Mapping[str, Any]) -> bool:
    try:
        return path.exists() and Ensemble(path).attributes.get("job") == job
    except InputError:
        return False


@dataclass(frozen=True)
class Sampling:
    """How a model's samples are made and written."""

    model: ScoreModel
    sampler: Part
    corrector: Part
    samples: int
    batch_size: int
    seed: int
    finish: int = 0
    finish_with: str = "hmc"
    chain: bool = False
    traced: bool = False
    """Whether the observables along the reverse process are kept."""
    overwrite: bool = False

    def rehearse(self) -> SampleSet:
        """A short run, which shows faults early and compiles the kernels before anything is timed."""
        is_long = not is_function(self.sampler) and self.sampler.get("steps", 0) > 2
        short = self.sampler | ({"steps": 2} if is_long else {})
        count, rng = min(self.batch_size, self.samples, 16), generator(0, device=self.model.backend.device)
        samples = draw_batch(self.model, build_sampler(short, self.corrector), count, rng)
        if self.chain and samples.log_weights is None:
            raise InputError(NEEDS_WEIGHTS)
        return samples

    def raw_path(self, directory: Path, out: Path) -> Path:
        """Where the samples are before any correction."""
        return directory / "raw.h5" if self.finish or self.chain else out

    def _writer(self, path: Path, job: Mapping[str, Any], weighted: bool) -> EnsembleWriter:
        theory, dtype = self.model.theory, self.model.backend.dtype
        return EnsembleWriter(
            path, theory.group, theory.lattice, self.samples, job, weighted, self.overwrite, dtype
        )

    def draw(self, directory: Path, path: Path, attributes: Mapping[str, Any]) -> None:
        """Write raw samples to `path`. The ranks take batches in turn, and the first one writes them all.

        Batch i has its own random stream, so the samples do not depend on the number of ranks.
        """
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        sampler, size, total = build_sampler(self.sampler, self.corrector), self.batch_size, self.samples
        weighted, writer = self.rehearse().log_weights is not None, None
        if rank == 0 and not _is_done(path, job := _job(self.model, directory)):
            writer = self._writer(path, job, weighted)
        written = _from_all_ranks(writer.written if writer else None)[0]
        if written is None:
            return
        state = (writer and writer.state) or {"staples": 0.0, "seconds": 0.0, "times": [], "traces": []}
        shown = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
        with progress("sampling", total, initial=written, disable=rank > 0, bar_format=shown) as bar:

            def advance(turn: int, *_: Any) -> None:
                bar.update(min(min(size * ranks, total - turn) / (sampler.steps + 1), total - bar.n))

            for turn in range(written, total, size * ranks):
                first, mine = turn + rank * size, None
                if first < total:
                    rng = generator(self.seed, "sample", first // size, device=self.model.backend.device)
                    tracers = [Tracer(sampler.steps)] if self.traced and first < TRACED_SAMPLES else []
                    observers: list[Observer] = [partial(advance, turn), *tracers]
                    mine = draw_batch(self.model, sampler, min(size, total - first), rng, *observers), tracers
                for batch, tracers in filter(None, _from_all_ranks(mine)):
                    batch.require_finite()
                    if writer:
                        _store(writer, state, batch, tracers)
            bar.update(total - bar.n)
        if writer:
            if state["traces"]:
                with atomic_path(directory / TRACE, overwrite=True) as temporary:
                    np.savez(temporary, times=state["times"], values=torch.cat(state["traces"], -1).numpy())
            costs = {f"{key}_per_sample": state[key] / total for key in ("staples", "seconds")}
            writer.finish(
                {"theory": self.model.theory.to_dict(), "seed": self.seed, **attributes, **costs, "job": job}
            )

    def correct(self, raw: Ensemble, path: Path) -> Ensemble:
        """Write the raw samples after the independence-Metropolis chain, the Monte Carlo finish, or both.

        The finish leaves the target invariant, so weights that the chain has not used up stay valid.
        """
        job = raw.attributes["job"]
        if _is_done(path, job):
            return Ensemble(path)
        theory, backend, count = self.model.theory, self.model.backend, len(raw)
        rows, weights, added = np.arange(count), raw.log_weights, {}
        if self.chain and weights is not None:
            rows, weights = independence_chain(weights, self.seed), None
            added = {"chains": 1, "chain_acceptance": float(np.mean(rows[1:] != rows[:-1]))}
        writer, finish = self._writer(path, job, weights is not None), _FINISHES[self.finish_with]
        sums = writer.state or {"staples": 0.0, "seconds": 0.0, "acceptance": 0.0}
        with progress("correcting", count, " configurations", initial=writer.written) as bar:
            for first in range(writer.written, count, self.batch_size):
                chosen = rows[first : first + self.batch_size]
                links = raw.read(chosen)
                if self.finish:
                    rng = generator(self.seed, "finish", first, device=backend.device)
                    start = time.perf_counter()
                    with count_staples() as cost:
                        field, acceptance = finish(
                            backend.pack(links, theory.group), theory, self.finish, rng
                        )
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
        kept = {key: raw.attributes.get(key) for key in ("theory", "seed", "config", "provenance")}
        writer.finish(kept | added | totals | {"job": job, "finish": means if self.finish else None})
        return Ensemble(path)


def _store(writer: EnsembleWriter, state: dict[str, Any], batch: SampleSet, tracers: list[Tracer]) -> None:
    writer.append(batch.links, batch.log_weights)
    state["staples"] += batch.staples * len(batch)
    state["seconds"] += batch.seconds * len(batch)
    for tracer in tracers:
        if state["times"] in ([], tracer.times):  # a user's sampler may choose other times for each batch
            state["times"] = tracer.times
            state["traces"].append(torch.from_numpy(np.stack(tracer.rows)))
    writer.save(state)

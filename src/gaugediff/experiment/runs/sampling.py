"""Samples from a model, written batch by batch so that an interrupted run loses one batch at most."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.drawing import SampleSet, Tracer, draw_batch
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import NO_CORRECTOR, build_sampler, is_function, is_own
from gaugediff.diffusion.sampler import Observer
from gaugediff.diffusion.weights import independence_chain
from gaugediff.experiment.console import progress
from gaugediff.experiment.runs.directory import TRACE, run_id
from gaugediff.experiment.runs.rehearsal import rehearsed
from gaugediff.fields.cost import count_staples
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.algorithms import build_update, set_tuning, tuning_of
from gaugediff.montecarlo.evolution import run_updates, tune
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.registry import Part
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter

TRACED_SAMPLES = 256
NEEDS_WEIGHTS = "chain=true needs weighted samples: add sampler=exact"
_SUMS = ("staples", "seconds", "acceptance")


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


def _shortened(sampler: Part, corrector: Part) -> Part:
    """Two steps, with the corrector between them. A sampler of ours in stages takes one in each."""
    if is_function(sampler):
        return sampler
    stages = [] if is_own("sampler", sampler) else [key for key in sampler if key.endswith("_steps")]
    short = {key: 1 for key in stages if sampler[key] != 0}
    steps = 1 if stages and corrector == NO_CORRECTOR else 2
    return sampler | short | ({"steps": steps} if sampler.get("steps", 0) > steps else {})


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
    finish_with: Part = field(default_factory=lambda: {"name": "hmc"})
    chain: bool = False
    traced: bool = False
    """Whether the observables along the reverse process are kept."""
    overwrite: bool = False
    ranks: Ranks = ALONE
    """They take the batches in turn, and the first one writes them all."""

    def rehearse(self) -> SampleSet:
        """A short, small run, which shows faults early and compiles the kernels before anything is timed."""
        model, sampler = self.model, build_sampler(_shortened(self.sampler, self.corrector), self.corrector)

        def attempt(lattice: Lattice) -> SampleSet:
            count, rng = min(self.batch_size, self.samples, 16), generator(0, device=model.backend.device)
            return draw_batch(model.on(lattice), sampler, count, rng)

        samples = rehearsed(attempt, model.theory.lattice, halvings=not model.is_whole)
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

    def _turns(self, written: int) -> Iterator[list[range]]:
        """The rows of each rank's batch, turn by turn. In the last turn, some may have none."""
        size, rows = self.batch_size, range(self.samples)
        for first in range(written, self.samples, size * self.ranks.size):
            yield [rows[first + rank * size :][:size] for rank in range(self.ranks.size)]

    def draw(self, directory: Path, path: Path, attributes: Callable[[], Mapping[str, Any]]) -> None:
        """Write raw samples. Each batch has its own random stream, so the number of ranks does not matter."""
        ranks, sampler, total = self.ranks, build_sampler(self.sampler, self.corrector), self.samples
        weighted, writer = self.rehearse().log_weights is not None, None
        if ranks.is_first and not _is_done(path, job := _job(self.model, directory)):
            writer = self._writer(path, job, weighted)
        if (written := ranks.from_first(writer.written if writer else None)) is None:
            return
        state = (writer and writer.state) or {"staples": 0.0, "seconds": 0.0, "times": [], "traces": []}
        shown = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
        with progress("sampling", total, initial=written, disable=not writer, bar_format=shown) as bar:

            def advance(count: int, *_: Any) -> None:
                bar.update(min(count / (sampler.steps + 1), total - bar.n))

            for turn in self._turns(written):
                rows, own = turn[ranks.rank], None
                if rows:
                    number = rows.start // self.batch_size
                    rng = generator(self.seed, "sample", number, device=self.model.backend.device)
                    tracers = [Tracer(sampler.steps)] if self.traced and rows.start < TRACED_SAMPLES else []
                    observers: list[Observer] = [partial(advance, sum(map(len, turn))), *tracers]
                    own = draw_batch(self.model, sampler, len(rows), rng, *observers), tracers
                    own[0].require_finite()
                    own[0].require_weights(weighted)
                for batch, tracers in filter(None, ranks.collected(own)):
                    assert writer
                    _store(writer, state, batch, tracers)
            bar.update(total - bar.n)
        if writer:
            if state["traces"]:
                with atomic_path(directory / TRACE, overwrite=True) as temporary:
                    np.savez(temporary, times=state["times"], values=torch.cat(state["traces"], -1).numpy())
            costs = {f"{key}_per_sample": state[key] / total for key in ("staples", "seconds")}
            origin = {"theory": self.model.theory.to_dict(), "seed": self.seed, "job": job}
            writer.finish({**origin, **attributes(), **costs})

    def correct(self, raw_path: Path, path: Path) -> None:
        """Write the raw samples after the independence-Metropolis chain, the Monte Carlo finish, or both.

        The finish leaves the target invariant, so weights that the chain has not used up stay valid.
        """
        ranks, writer, added = self.ranks, None, dict[str, Any]()
        if ranks.is_first and not _is_done(path, (raw := Ensemble(raw_path)).attributes["job"]):
            order, weights = np.arange(self.samples), raw.log_weights
            if self.chain and weights is not None:
                order, weights = independence_chain(weights, self.seed), None
                added = {"chains": 1, "chain_acceptance": float(np.mean(order[1:] != order[:-1]))}
            writer = self._writer(path, raw.attributes["job"], weights is not None)
            state = dict.fromkeys(_SUMS, 0.0) | (writer.state or {})
            if self.finish and "tuning" not in state:
                state |= self._tuned(raw.read(order[: min(self.batch_size, 16)]))
        if (begun := ranks.from_first((writer.written, state.get("tuning")) if writer else None)) is None:
            return
        with progress(
            "correcting", self.samples, " configurations", initial=begun[0], disable=not writer
        ) as bar:
            for turn in self._turns(begun[0]):
                links = ranks.dealt(lambda rank, turn=turn: raw.read(order[turn[rank]]))  # type: ignore[misc]
                own = self._finished(links, turn[ranks.rank].start, begun[1])
                for (links, sums), rows in zip(ranks.collected(own), turn, strict=False):
                    if writer and rows:
                        writer.append(links, None if weights is None else weights[order[rows]])
                        state |= {key: state[key] + value * len(rows) for key, value in sums.items()}
                        writer.save(state)
                        bar.update(len(rows))
        if writer:
            means = {key: state[key] / self.samples for key in _SUMS}
            for key in ("staples", "seconds"):
                added[f"{key}_per_sample"] = raw.attributes[f"{key}_per_sample"] + means[key]
            kept = {key: raw.attributes.get(key) for key in ("theory", "seed", "config", "provenance", "job")}
            writer.finish(kept | added | {"finish": state | means if self.finish else None})

    def _tuned(self, links: Tensor) -> dict[str, Any]:
        """The finish's tuning, and its cost for the whole run."""
        theory, backend = self.model.theory, self.model.backend
        algorithm = build_update(theory, self.finish_with)
        with count_staples() as cost:
            tune(algorithm, theory, backend, links, generator(self.seed, "tuning", device=backend.device))
        return {"tuning": tuning_of(algorithm), "tuning_staples": cost.per_sample(theory.lattice, 1)}

    def _finished(self, links: Tensor, first: int, tuning: Any) -> tuple[Tensor, dict[str, float]]:
        if not (self.finish and len(links)):
            return links, {}
        theory, backend = self.model.theory, self.model.backend
        set_tuning(algorithm := build_update(theory, self.finish_with), tuning)
        rng = generator(self.seed, "finish", first, device=backend.device)
        done = run_updates(algorithm, theory, backend.pack(links, theory.group), self.finish, rng, {})
        return done.links.cpu(), {key: getattr(done, key) for key in _SUMS}


def _store(writer: EnsembleWriter, state: dict[str, Any], batch: SampleSet, tracers: list[Tracer]) -> None:
    writer.append(batch.links, batch.log_weights)
    state["staples"] += batch.staples * len(batch)
    state["seconds"] += batch.seconds * len(batch)
    for tracer in tracers:
        if state["times"] in ([], tracer.times):  # a user's sampler may choose other times for each batch
            state["times"] = tracer.times
            state["traces"].append(torch.from_numpy(np.stack(tracer.rows)))
    writer.save(state)

"""Samples from a model, written batch by batch so that an interrupted run loses one batch at most."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gaugediff.analysis.finish.watch import LIMIT
from gaugediff.diffusion.drawing import SampleSet, Tracer, draw_batch
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import NO_CORRECTOR, build_sampler, is_function, is_own
from gaugediff.diffusion.sampler import Observer
from gaugediff.diffusion.weights import independence_chain
from gaugediff.experiment.console import progress
from gaugediff.experiment.runs.directory import TRACE, run_id
from gaugediff.experiment.runs.finishing import Finishing, Target, is_done, turns
from gaugediff.experiment.runs.memory import require_trial_memory
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.fields.rehearsal import rehearsed
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.registry import Part
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter

TRACED_SAMPLES = 256
NEEDS_WEIGHTS = "chain=true needs weighted samples: add sampler=exact"


def _job(model: ScoreModel, directory: Path) -> dict[str, Any]:
    weights = hashlib.sha256()
    for tensor in model.network.state_dict().values():
        weights.update(tensor.cpu().numpy().tobytes())
    return {"run": run_id(directory), "weights": weights.hexdigest()[:16]}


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
    finish: int | str = 0
    finish_with: Part = field(default_factory=lambda: {"name": "hmc"})
    chain: bool = False
    traced: bool = False
    """Whether the observables along the reverse process are kept."""
    overwrite: bool = False
    ranks: Ranks = ALONE
    """They take the batches in turn, and the first one writes them all."""
    finish_limit: int = LIMIT

    def trial(self, lattice: Lattice, count: int, traced: bool = False) -> SampleSet:
        """One batch, in few steps."""
        sampler = build_sampler(_shortened(self.sampler, self.corrector), self.corrector)
        rng, tracers = generator(0, device=self.model.backend.device), [Tracer(sampler.steps)] * traced
        return draw_batch(self.model.on(lattice), sampler, count, rng, *tracers)

    def require_memory(self) -> None:
        model, count = self.model, min(self.batch_size, self.samples)
        trial, halvings = partial(self.trial, traced=self.traced), model.method.halvings * (count < 8)
        require_trial_memory(model.theory, model.backend, "sample_batch", count, trial, halvings)

    def rehearse(self) -> SampleSet:
        """A short, small run, which shows faults early and compiles the kernels before anything is timed."""
        trial = partial(self.trial, count=min(self.batch_size, self.samples, 16))
        samples = rehearsed(trial, self.model.theory.lattice, self.model.method.halvings)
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

    def draw(self, directory: Path, path: Path, attributes: Callable[[], Mapping[str, Any]]) -> None:
        """Write raw samples. Each batch has its own random stream, so the number of ranks does not matter."""
        ranks, sampler, total = self.ranks, build_sampler(self.sampler, self.corrector), self.samples
        weighted, writer = self.rehearse().log_weights is not None, None
        if ranks.is_first and not is_done(path, job := _job(self.model, directory)):
            writer = self._writer(path, job, weighted)
        if (written := ranks.from_first(writer.written if writer else None)) is None:
            return
        state = (writer and writer.state) or {"staples": 0.0, "seconds": 0.0, "times": [], "traces": []}
        shown = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
        with progress("sampling", total, initial=written, disable=not writer, bar_format=shown) as bar:

            def advance(count: int, *_: Any) -> None:
                bar.update(min(count / (sampler.steps + 1), total - bar.n))

            for turn in turns(ranks, self.batch_size, written, total):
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

    @property
    def finishing(self) -> Finishing:
        model, sizes = self.model, (self.samples, self.batch_size)
        return Finishing(
            model.theory,
            model.backend,
            self.finish_with,
            self.finish,
            *sizes,
            self.seed,
            self.finish_limit,
            self.ranks,
        )

    def correct(self, raw_path: Path, path: Path) -> None:
        """Write the raw samples after the independence-Metropolis chain, the Monte Carlo finish, or both."""
        target = self._target(Ensemble(raw_path), path) if self.ranks.is_first else None
        if self.ranks.from_first(target and not is_done(path, target.job)):
            self.finishing.write(target)
        elif target:
            target.tidy()

    def _target(self, raw: Ensemble, path: Path) -> Target:
        """The finish leaves the theory invariant, so weights that the chain has not used up stay valid."""
        order, weights, stored = np.arange(self.samples), raw.log_weights, raw.attributes
        kept = {key: stored.get(key) for key in ("theory", "seed", "config", "provenance", "job")}
        if self.chain and weights is not None:
            order, weights = independence_chain(weights, self.seed), None
            kept |= {"chains": 1, "chain_acceptance": float(np.mean(order[1:] != order[:-1]))}

        def attributes(done: dict[str, Any]) -> dict[str, Any]:
            costs = {
                f"{key}_per_sample": stored[f"{key}_per_sample"] + done[key] for key in ("staples", "seconds")
            }
            return kept | costs | {"finish": done if self.finish else None}

        return Target(
            lambda rows: raw.read(order[rows]), weights, path, stored["job"], attributes, self.overwrite
        )


def _store(writer: EnsembleWriter, state: dict[str, Any], batch: SampleSet, tracers: list[Tracer]) -> None:
    writer.append(batch.links, batch.log_weights)
    state["staples"] += batch.staples * len(batch)
    state["seconds"] += batch.seconds * len(batch)
    for tracer in tracers:
        if state["times"] in ([], tracer.times):  # a user's sampler may choose other times for each batch
            state["times"] = tracer.times
            state["traces"].append(torch.from_numpy(np.stack(tracer.rows)))
    writer.save(state)

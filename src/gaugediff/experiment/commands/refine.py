"""`gaugediff refine`."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from gaugediff.analysis.finish.convergence import Convergence
from gaugediff.analysis.tables import milliseconds, number
from gaugediff.experiment.commands.doubling import apparent_theory, coarse_theory
from gaugediff.experiment.commands.jobs import REFINING
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.config.schema import Refine
from gaugediff.experiment.console import progress, say
from gaugediff.experiment.runs.finishing import Finishing, Target, copies_to_write, is_done
from gaugediff.experiment.runs.memory import bytes_of, require_memory
from gaugediff.experiment.runs.provenance import provenance
from gaugediff.experiment.runs.refining import (
    Learned,
    Refiner,
    bridging_time,
    expected_mismatch,
    measured_mismatch,
    too_coarse,
)
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.algorithms import build_update, digest_of
from gaugediff.multiscale.refinement import refined, sampler_of
from gaugediff.physics.spacing import halving_beta
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.storage.atomic import prepare_target, write_text
from gaugediff.storage.collection import Collection
from gaugediff.storage.files import chain_attributes, export, planned_files
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import require_room
from gaugediff.storage.source import Slice

_PRECISIONS = {"complex64": 32, "complex128": 64}


def _cascade(settled: Settled[Refine]) -> Learned | None:
    if settled.checkpoint is None:
        return None
    model = settled.checkpoint.model(settled.backend, settled.theory.lattice).at(settled.settings.beta)
    (sampler := sampler_of(model, settled.settings.sampler or None, "refine")).require_model(model)
    return partial(refined, model, sampler, 0)


class _Output:
    """The first rank's part. Making it checks the files, and writes nothing."""

    def __init__(self, settled: Settled[Refine], finishing: Finishing) -> None:
        assert settled.start is not None
        settings, theory, count = settled.settings, settled.theory, finishing.count
        self.settled, self.settings, self.finishing = settled, settings, finishing
        self.source: Collection = settled.start
        self.format, self.files = planned_files(
            settings.out, settings.format, settings.precision, theory.group, theory.lattice, count
        )
        is_direct = self.format == "hdf5" and settings.precision in (None, _PRECISIONS[settings.dtype])
        self.path = Path(settings.out if is_direct else f"{settings.out}.fine.partial")
        self.record, self.config = Path(settings.out + REFINING), asdict(settings)
        inputs = hashlib.sha256(json.dumps({**settled.files, **settled.code}, sort_keys=True).encode())
        deciding = self.config | dict.fromkeys(("out", "overwrite", "report", "format", "precision"))
        self.job = json.loads(json.dumps({"refine": deciding, "inputs": inputs.hexdigest()[:16]}))
        self.is_made = self.record.exists() and is_done(self.path, self.job)
        self._require_free()
        size = bytes_of(theory, settled.backend, count)
        copies = max(copies_to_write(self.path, settings.finish), 1 if is_direct else 2)
        require_room(self.path, f"{count} configurations of {theory.lattice}", size * copies)

    def _require_free(self) -> None:
        """What this very job wrote before it was stopped may be replaced."""
        inputs = {path.resolve() for path in self.source.paths}
        for path in self.files + ([Path(self.settings.report)] if self.settings.report else []):
            if path.resolve() in inputs:
                raise InputError(f"{path} is one of the coarse files: give another name")
            prepare_target(path, self.settings.overwrite or self.is_made)

    def warn_early(self) -> None:
        fine = self.settled.theory
        if coarse := coarse_theory(self.source, fine):
            _warn(expected_mismatch(coarse, fine))
        elif seen := apparent_theory(self.source, fine, self.settled.backend):
            coarse = seen[0]
            _warn(expected_mismatch(coarse, fine, seen[1]))
        _warn(too_coarse(coarse) if coarse else None)
        if self.source.attributes.get("monte_carlo", {}).get("frozen_charge"):
            _warn("the charge was frozen in the coarse chains, and the fine ensemble inherits it")

    def smoothing(self) -> float:
        settled, backend = self.settled, self.settled.backend
        if self.settings.smoothing is not None or settled.checkpoint is None:
            return self.settings.smoothing or 0.0
        settled.theory.require_known("finding how smooth the model's input must be", "give smoothing=...")
        coarse = backend.pack(self.source.read(slice(self.finishing.batch_size)), self.source.group)
        rng = generator(self.settings.seed, "smoothing", device=backend.device)
        time = bridging_time(coarse, build_update(settled.theory, self.settings.algorithm), rng)
        say(f"note: smoothing={time:g} makes the coarse links as smooth as the model expects")
        return time

    def target(self, smoothing: float, command: Sequence[str]) -> Target:
        source, count = self.source, self.finishing.count
        rows = source if count == len(source) else Slice(source, range(count))
        origin = {"lattice": source.lattice.extents, "beta": source.beta, "smoothing": smoothing}
        stated = {"theory": self.settled.theory.to_dict(), "seed": self.settings.seed, "refined": origin}
        stated |= {"config": self.config, "provenance": provenance(command), "job": self.job}
        attributes = partial(_attributes, stated | chain_attributes(rows))
        overwrite = self.settings.overwrite or self.path not in self.files
        return Target(source.read, rows.log_weights, self.path, self.job, attributes, overwrite)

    def conclude(self) -> str:
        """Check, report and export the finished ensemble. Returns what to print."""
        settings, theory, fine = self.settings, self.settled.theory, Ensemble(self.path)
        done, coarse = fine.attributes["finish"], coarse_theory(self.source, theory)
        if settings.finish and not (coarse and halving_beta(coarse)):
            _warn(measured_mismatch(self.source, fine, self.settled.backend))
        if settings.report:
            from gaugediff.analysis.report import write_finish_report  # matplotlib takes seconds

            write_finish_report(theory, self.finishing.described(done, None, True), Path(settings.report))
        if self.path not in self.files:
            with progress("exporting", len(fine), " configurations", delay=2) as bar:
                export(fine, settings.out, self.format, None, settings.precision, True, bar.update)
        self.record.unlink(missing_ok=True)
        if self.path not in self.files:
            self.path.unlink()
        names = " to ".join(dict.fromkeys(map(str, (self.files[0], self.files[-1]))))
        count = f"{len(fine)} configuration{'s' * (len(fine) > 1)}"
        return "\n".join([f"{names}: {count} of {theory}", *_lines(done, settings)])


def _warn(message: str | None) -> None:
    if message:
        warnings.warn(message, stacklevel=2)


def _attributes(stated: dict[str, Any], done: dict[str, Any]) -> dict[str, Any]:
    costs = {f"{unit}_per_sample": done[f"start_{unit}"] + done[unit] for unit in ("staples", "seconds")}
    return stated | costs | {"finish": done}


def _lines(done: dict[str, Any], settings: Refine) -> list[str]:
    parts = {
        "refinement" if settings.checkpoint else "interpolation": "start_",
        "finish": "",
        "watching": "watch_",
    }
    costs = [
        f"{name} {number(done[f'{key}staples'], '.0f', 'unknown')} ({milliseconds(done[f'{key}seconds'])} ms)"
        for name, key in parts.items()
        if done[f"{key}seconds"]
    ]
    seen = f"With finish={done['updates']} the bias is unknown: finish=auto would bound it."
    if "convergence" in done:
        seen = str(found := Convergence.from_dict(done["convergence"]))
        _warn(
            None if found.is_done else f"the finish reached finish_limit={found.updates} before it was done"
        )
    return [
        seen,
        "What is inherited, such as a frozen charge, carries the artefacts of the coarse lattice.",
        f"Staple sums a configuration: {', '.join(costs)}",
        *[f"Report: {settings.report}"] * bool(settings.report),
    ]


def _finishing(settled: Settled[Refine], ranks: Ranks) -> Finishing:
    """After the checks that every rank makes."""
    settings, theory, backend = settled.settings, settled.theory, settled.backend
    assert settings.samples and settings.sample_batch
    backend.resolve(theory.group)
    require_memory(theory, backend, sample_batch=min(settings.sample_batch, settings.samples))
    if settings.finish:
        build_update(theory, settings.algorithm)
    sizes = settings.samples, settings.sample_batch
    finishing = Finishing(
        theory,
        backend,
        settings.algorithm,
        settings.finish,
        *sizes,
        settings.seed,
        settings.finish_limit,
        ranks,
    )
    finishing.watch  # noqa: B018 (it refuses too few configurations)
    return finishing


def refine(settled: Settled[Refine], command: Sequence[str] = (), ranks: Ranks = ALONE) -> str | None:
    """Write `out`, going on from an interrupted run of these settings. The first rank gets what to print."""
    finishing, cascade = _finishing(settled, ranks), _cascade(settled)
    output, target, shared = _Output(settled, finishing) if ranks.is_first else None, None, None
    if output:
        output.warn_early()
        smoothing = output.smoothing()
        target = output.target(smoothing, command)
        write_text(output.record, json.dumps(output.config))
        # Jobs that refine other files with the same seed must not share their random numbers.
        shared = None if output.is_made else (smoothing, digest_of(output.source.read([0])))
    if shared := ranks.from_first(shared):
        smoothing, digest = shared
        stream = settled.settings.seed, "refine", digest
        refiner = Refiner(settled.theory, settled.backend, smoothing, stream, cascade)
        replace(finishing, stream=("finish", digest), prepare=refiner).write(target)
    elif target:
        target.tidy()
    return output.conclude() if output else None

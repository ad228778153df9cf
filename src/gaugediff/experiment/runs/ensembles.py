"""Monte Carlo ensembles: `gaugediff generate`, and the cache that training and judging draw on."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from gaugediff.experiment.console import say
from gaugediff.experiment.runs.generating import Generation
from gaugediff.experiment.runs.memory import bytes_of
from gaugediff.experiment.runs.provenance import source_hash
from gaugediff.fields.backend import Backend
from gaugediff.montecarlo.algorithms import build_algorithm
from gaugediff.montecarlo.chains import Chains, start_rows, warn_of
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.registry import Part
from gaugediff.storage.collection import Collection
from gaugediff.storage.files import stamps
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter, require_room
from gaugediff.storage.places import latest_last
from gaugediff.storage.statements import object_to, parts_of

_MAKERS = ("fields", "physics", "montecarlo")
"""The packages whose code decides an ensemble. The version would miss a correction between releases."""


def cached(cache: str | None, label: str, job: Mapping[str, Any], make: Callable[[Path], Any]) -> Ensemble:
    """The cache's ensemble for `job`. If it is missing, one process calls `make` and the others wait."""
    folder = Path(cache) if cache else user_cache_path("gaugediff")
    digest = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:16]
    path = folder / f"{label}_{digest}.h5"
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_suffix(".lock"))
    try:
        lock.acquire(timeout=1)
    except Timeout:
        say(f"waiting for another job to make {path}")
        lock.acquire()
    try:
        if path.exists():
            try:
                return Ensemble(path)
            except InputError as error:
                warnings.warn(f"{error}; making it again", stacklevel=2)
                path.unlink()
        make(path)
        return Ensemble(path)
    finally:
        lock.release()


@dataclass(frozen=True)
class MonteCarlo:
    """A way to make ensembles. Different streams are different chains."""

    theory: Theory
    algorithm: Part
    backend: Backend
    seed: int
    chains: int
    code: list[str] = field(default_factory=list)
    """Hashes of the plugins, if one of them defines the algorithm or the action."""
    start: Collection | None = None
    """The files that the algorithm's `start` names."""

    def __post_init__(self) -> None:
        if self.theory.is_known:
            build_algorithm(self.theory, self._update)
        if self.start is not None and self.start.group != self.theory.group:
            raise InputError(f"algorithm.start holds {self.start.group}, not {self.theory.group}")

    @property
    def _update(self) -> Part:
        return {key: x for key, x in self.algorithm.items() if key != "start" or self.start is None}

    @property
    def _inputs(self) -> dict[str, Any]:
        """What a job depends on beside its settings."""
        found = {"code": self.code, "start": self.start and stamps(self.start.paths)}
        return {key: value for key, value in found.items() if value}

    def write(
        self,
        path: Path | str,
        stream: str,
        samples: int,
        job: Mapping[str, Any],
        attributes: Mapping[str, Any],
        overwrite: bool = False,
        ranks: Ranks = ALONE,
    ) -> None:
        """Goes on from an interrupted writer with the same `job`."""
        theory, count = self.theory, min(self.chains, samples)
        if ranks.is_first:
            require_room(path, f"{samples} configurations", bytes_of(theory, self.backend, samples))
        start = None
        if self.start is not None:
            claimed = {"beta": theory.beta, **parts_of(theory.to_dict())}
            object_to(self.start, claimed, "the chains leave the theory of algorithm.start")
            rows = latest_last(self.start.chains, len(self.start))
            start = self.start.read(rows[start_rows(len(rows), count, ranks)])
        chains = Chains(theory, self._update, self.backend, self.seed, stream, count, start, ranks)
        del start
        layout = theory.group, theory.lattice, samples, {**job, **self._inputs}
        writer = partial(EnsembleWriter, path, *layout, overwrite=overwrite, dtype=self.backend.dtype)
        origin = {"theory": theory.to_dict(), "seed": self.seed, "chains": count}
        label = {"generate": "the ensemble", "test": "the reference"}.get(stream, f"the {stream} set")
        Generation(chains, samples, writer).run(label, origin | dict(attributes))

    def cached(self, cache: str | None, stream: str, samples: int) -> Ensemble:
        theory, backend = self.theory, self.backend
        precision = str(backend.dtype).removeprefix("torch.")
        job = {
            "theory": theory.to_dict(),
            "algorithm": self.algorithm,
            "seed": self.seed,
            "stream": stream,
            "samples": samples,
            "chains": min(self.chains, samples),
            "arithmetic": [backend.resolve(theory.group), precision, torch.device(backend.device).type],
            "gaugediff": source_hash(*_MAKERS),
        } | self._inputs
        label = f"{theory.group.name}_{theory.lattice}_beta{theory.beta:g}_{stream}"
        ensemble = cached(
            cache, label, job, lambda path: self.write(path, stream, samples, job, {"config": job})
        )
        warn_of(theory, ensemble.attributes["monte_carlo"])  # also if an earlier job made it
        return ensemble

"""Monte Carlo ensembles: `gaugediff generate`, and the cache that training and judging draw on."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from gaugediff.experiment.console import progress, say
from gaugediff.experiment.memory import require_memory
from gaugediff.experiment.resolve import backend_of, ensemble_path, load_plugins, theory_of
from gaugediff.experiment.schema import Common, Evaluation, Generate
from gaugediff.montecarlo.chains import Chains
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.storage.atomic import prepare_target
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter


def _chains(settings: Common, theory: Theory, stream: str, samples: int) -> Chains:
    count = min(settings.chains, samples)
    return Chains(theory, settings.algorithm, backend_of(settings), settings.seed, stream, count)


def _run_chains(chains: Chains, writer: EnsembleWriter, label: str, attributes: Mapping[str, Any]) -> None:
    if writer.state is not None:
        chains.load_state_dict(writer.state)
    else:
        with progress(f"thermalising {label}", unit=" updates") as bar:
            chains.thermalise(bar.update)
        writer.save(chains.state_dict())
    with progress(f"generating {label}", writer.samples, " configurations", initial=writer.written) as bar:
        while writer.written < writer.samples:
            links = chains.draw()
            writer.append(links[: writer.samples - writer.written])
            writer.save(chains.state_dict())
            bar.update(writer.written - bar.n)
    summary = chains.summary()
    writer.finish({**attributes, "monte_carlo": summary, "staples_per_sample": summary["staples_per_sample"]})


def generate(settings: Generate) -> Ensemble:
    """Write `settings.out`, going on from an interrupted run with the same settings."""
    load_plugins(settings)
    theory, backend = theory_of(settings), backend_of(settings)
    count = min(settings.chains, settings.samples)
    require_memory(theory, backend, chains=count)
    settings.out = ensemble_path(settings.out)
    prepare_target(settings.out, settings.overwrite)
    chains = _chains(settings, theory, "generate", settings.samples)
    config = asdict(settings)
    writer = EnsembleWriter(
        settings.out,
        theory.group,
        theory.lattice,
        settings.samples,
        {"generate": config},
        overwrite=settings.overwrite,
        dtype=backend.dtype,
    )
    attributes = {"theory": theory.to_dict(), "seed": settings.seed, "chains": count, "config": config}
    _run_chains(chains, writer, "the ensemble", attributes)
    return Ensemble(settings.out)


def cached(settings: Evaluation, label: str, job: Mapping[str, Any], make: Callable[[Path], Any]) -> Ensemble:
    """The cache's ensemble for `job`. If it is missing, one process calls `make` and the others wait."""
    folder = Path(settings.cache) if settings.cache else user_cache_path("gaugediff")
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


def monte_carlo(settings: Evaluation, theory: Theory, stream: str, samples: int) -> Ensemble:
    """A cached ensemble. Different streams are different chains."""
    backend = backend_of(settings)
    job = {
        "theory": theory.to_dict(),
        "algorithm": settings.algorithm,
        "seed": settings.seed,
        "stream": stream,
        "samples": samples,
        "chains": min(settings.chains, samples),
        "arithmetic": [backend.resolve(theory.group), settings.dtype, settings.device.partition(":")[0]],
        "gaugediff": version("gaugediff"),
    }

    def make(path: Path) -> None:
        chains = _chains(settings, theory, stream, samples)
        writer = EnsembleWriter(path, theory.group, theory.lattice, samples, job, dtype=backend.dtype)
        attributes = {key: job[key] for key in ("theory", "seed", "chains")} | {"config": job}
        _run_chains(chains, writer, f"the {stream} set", attributes)

    return cached(settings, f"{theory.group.name}_{theory.lattice}_beta{theory.beta:g}_{stream}", job, make)

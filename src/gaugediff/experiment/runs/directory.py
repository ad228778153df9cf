"""A run directory belongs to one set of settings and input files, and to one process at a time."""

import json
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from gaugediff.experiment.runs.provenance import first_change, provenance
from gaugediff.problems import InputError
from gaugediff.storage.atomic import write_text

CONFIG = "config.yaml"
PROVENANCE = "provenance.json"
SUMMARY = "summary.json"
REPORT = "report.html"
SAMPLES = "samples.h5"
TRACE = "reverse.npz"
METRICS = "metrics.csv"
STAGE = "checkpoints/stage{}.ckpt"
EARLIER, ROUNDS = ".earlier.partial", ".rounds.partial"
"""Suffixes of what an automatic finish keeps beside its result."""
INCIDENTAL = ("overwrite", "cache")
"""Settings that do not change a result."""
_RESULTS = (
    *(SUMMARY, REPORT, TRACE, SAMPLES + EARLIER, SAMPLES + ROUNDS),
    *(f"{name}.h5{suffix}" for name in ("samples", "raw") for suffix in ("", ".partial", ".partial.state")),
)
_PRODUCTS = (*_RESULTS, METRICS, "checkpoints/last.ckpt", "checkpoints/best.ckpt", "tensorboard", "wandb")


@dataclass(frozen=True)
class Job:
    """Where a job runs, and how it was started."""

    directory: Path
    command: Sequence[str] = ()
    sweep: str | None = None
    resuming: bool = False
    """Then nothing is cleared, though the stored settings may say `overwrite`."""


def stored_config(directory: Path) -> dict[str, Any]:
    try:
        config = OmegaConf.to_container(OmegaConf.load(directory / CONFIG))
    except OSError:
        raise
    except Exception:  # YAML and OmegaConf share no base class
        config = None
    if not isinstance(config, dict) or config.get("command") not in ("train", "sample"):
        raise InputError(f"{directory / CONFIG} is not the config of a gaugediff run")
    return config  # type: ignore[return-value]


def stored_provenance(directory: Path) -> dict[str, Any]:
    """`inputs`, and the `starts` of the run. Empty for a run that began before they were recorded."""
    try:
        return json.loads((directory / PROVENANCE).read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError:
        raise InputError(
            f"{directory / PROVENANCE} is damaged: delete it to go on without its checks"
        ) from None


def run_id(directory: Path) -> str:
    """A name that a run keeps when it is resumed or moved, and that no other run has."""
    return str(stored_config(directory).get("id"))


def is_started(directory: Path) -> bool:
    return (directory / CONFIG).exists()


def changed_settings(stored: Mapping[str, Any], config: Mapping[str, Any]) -> list[str]:
    return [key for key in config if key not in INCIDENTAL and config[key] != stored.get(key)]


@contextmanager
def claim(
    job: Job,
    config: Mapping[str, Any],
    stored: Mapping[str, Any] | None,
    inputs: Mapping[str, str],
    lengthens: Callable[[Mapping[str, Any]], bool] = lambda _: False,
) -> Iterator[None]:
    """Start a run, or go on with the `stored` one if its settings and input files are the same.

    If only `lengthens(stored)`, the training is kept and its results are made anew.
    """
    directory = job.directory
    directory.mkdir(parents=True, exist_ok=True)
    lock = FileLock(directory / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another process is running in {directory}") from None
    try:
        if stored is None and is_started(directory):
            raise InputError(f"another process has just started a run in {directory}")
        _take(job, config, stored or {}, inputs, lengthens)
        yield
    finally:
        lock.release()


def _take(
    job: Job,
    config: Mapping[str, Any],
    stored: Mapping[str, Any],
    inputs: Mapping[str, str],
    lengthens: Callable[[Mapping[str, Any]], bool],
) -> None:
    directory, start, overwrite = (
        job.directory,
        provenance(job.command),
        config["overwrite"] and not job.resuming,
    )
    record, changed = stored_provenance(directory) if stored else {}, changed_settings(stored, config)
    if stored and "command" in changed:  # or sampling could delete its own checkpoint
        raise InputError(f"{directory} holds a run of {stored['command']}: give another hydra.run.dir")
    edited = first_change(record.get("inputs", inputs), inputs)
    upgraded = bool(record) and record["starts"][-1]["source"] != start["source"]
    longer = bool(stored and changed and not edited and not overwrite and lengthens(stored))
    if longer:
        _remove(directory, _RESULTS)
    elif changed or edited or (upgraded and overwrite):
        found = [name for name in _PRODUCTS if (directory / name).exists()]
        found += [str(path.relative_to(directory)) for path in directory.glob(STAGE.format("*"))]
        if (found or job.resuming) and not overwrite:
            other = f"a run with another {changed[0]}" if changed else f"a run since whose start {edited}"
            remedy = (
                "undo that, or start anew"
                if job.resuming
                else "give another hydra.run.dir, or overwrite=true"
            )
            raise InputError(f"{directory} holds {other if stored else found[0]}: {remedy}")
        _remove(directory, found)
        record = {}
    elif upgraded:
        warnings.warn(
            f"gaugediff has changed since {directory} last ran; what it has made is kept", stacklevel=1
        )
    if changed or not stored or (edited or (upgraded and overwrite)):
        name = run_id(directory) if longer else f"run{secrets.token_hex(6)}"
        write_text(directory / CONFIG, OmegaConf.to_yaml({"id": name, **config}))
    record = {"inputs": dict(inputs), "starts": [*record.get("starts", []), start]}
    write_text(directory / PROVENANCE, json.dumps(record, indent=2) + "\n")


def _remove(directory: Path, names: Sequence[str]) -> None:
    for path in (directory / name for name in names):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

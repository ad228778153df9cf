"""A run directory belongs to one set of settings, and to one process at a time."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from gaugediff.experiment.schema import SCHEMAS, Common, parse
from gaugediff.problems import InputError
from gaugediff.storage.atomic import atomic_path

CONFIG = "config.yaml"
SUMMARY = "summary.json"
REPORT = "report.html"
TRACE = "reverse.npz"
_PRODUCTS = (
    *(SUMMARY, REPORT, "metrics.csv", "checkpoints/last.ckpt", TRACE, "tensorboard", "wandb"),
    *(f"{name}.h5{suffix}" for name in ("samples", "raw") for suffix in ("", ".partial", ".partial.state")),
)


def _stored(directory: Path) -> dict[str, Any]:
    try:
        config = OmegaConf.to_container(OmegaConf.load(directory / CONFIG))
    except OSError:
        raise
    except Exception:  # YAML and OmegaConf share no base class
        config = None
    if not isinstance(config, dict) or config.get("command") not in ("train", "sample"):
        raise InputError(f"{directory / CONFIG} is not the config of a gaugediff run")
    return config  # type: ignore[return-value]


def stored_settings(directory: Path) -> Common:
    config = _stored(directory)
    config.pop("id", None)
    return parse(SCHEMAS[config.pop("command")], config)


def run_id(directory: Path) -> str:
    """A name that a run keeps when it is resumed or moved, and that no other run has."""
    return str(_stored(directory).get("id"))


def is_started(directory: Path) -> bool:
    return (directory / CONFIG).exists()


@contextmanager
def claim(directory: Path, settings: Common) -> Iterator[None]:
    """Start a run in `directory`, or go on with the one there if it has the same settings."""
    config = {"command": type(settings).__name__.lower(), **asdict(settings)}
    directory.mkdir(parents=True, exist_ok=True)
    lock = FileLock(directory / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another process is running in {directory}") from None
    try:
        stored = _stored(directory) if is_started(directory) else {}
        changed = [key for key in config if key != "overwrite" and config[key] != stored.get(key)]
        if stored and "command" in changed:  # or sampling could delete its own checkpoint
            raise InputError(f"{directory} holds a run of {stored['command']}: give another hydra.run.dir")
        if changed:
            _clear(directory, settings.overwrite, f"a run with another {changed[0]}" if stored else None)
            with atomic_path(directory / CONFIG, overwrite=True) as temporary:
                OmegaConf.save({"id": f"run{secrets.token_hex(6)}", **config}, temporary)
        yield
    finally:
        lock.release()


def _clear(directory: Path, overwrite: bool, other_run: str | None) -> None:
    found = [directory / name for name in _PRODUCTS if (directory / name).exists()]
    if found and not overwrite:
        raise InputError(
            f"{directory} holds {other_run or found[0].name}: give another hydra.run.dir, or overwrite=true"
        )
    for path in found:
        shutil.rmtree(path) if path.is_dir() else path.unlink()

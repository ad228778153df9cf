"""What single runs and sweeps share: the choice of a directory, and one job."""

import glob
import hashlib
import itertools
import re
import shlex
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.config.loader import as_current
from gaugediff.experiment.config.schema import Generate, Refine, Sample, Train
from gaugediff.experiment.console import Terminated, long_imports, say
from gaugediff.experiment.runs import slurm
from gaugediff.ranks import ALONE, Ranks

SWEEP = "sweep.json"
REFINING = ".settings.partial"
"""The suffix of the settings that lie beside the `out` of a `refine` until it is done."""
_WILD = "<time>"


def execute(settled: Any, job: Any, ranks: Ranks = ALONE) -> None:
    """Run one job, which the other ranks `follow`. Its code is imported only now: Lightning takes seconds."""
    settings = settled.settings
    if ranks.is_first:
        ranks.from_first((settings, job))
    settled = replace(settled, backend=replace(settled.backend, device=ranks.device(settings.device)))
    if isinstance(settings, Train):
        with long_imports():
            from gaugediff.experiment.commands.train import train

        train(settled, job)
    elif isinstance(settings, Sample):
        from gaugediff.experiment.commands.sample import help_to_sample, sample

        (sample if ranks.is_first else help_to_sample)(settled, job, ranks)
    elif isinstance(settings, Generate):
        from gaugediff.experiment.commands.generate import described, generate

        with resumable(Path(settings.out)) if ranks.is_first else nullcontext():
            ensemble = generate(settled, job.command, ranks)
        if ensemble is not None:
            print(described(ensemble))
    elif isinstance(settings, Refine):
        from gaugediff.experiment.commands.refine import refine

        with resumable(Path(settings.out)) if ranks.is_first else nullcontext():
            text = refine(settled, job.command, ranks)
        if text is not None:
            print(text)


def follow(ranks: Ranks) -> None:
    """Take part in the first rank's job. Only that one reads the config, whose values may hold the time."""
    settings, job = ranks.from_first((None, None))
    execute(settle(settings), job, ranks)


@contextmanager
def resumable(path: Path) -> Iterator[None]:
    try:
        yield
    except (SystemExit, KeyboardInterrupt) as stop:
        beside = (Path(f"{path}{suffix}") for suffix in (".partial.state", REFINING))
        if any(file.exists() for file in (path / "config.yaml", path / SWEEP, *beside)):
            say(f"stopped; go on with: gaugediff resume {shlex.quote(str(path))}")
        if isinstance(stop, Terminated) and stop.number == signal.SIGUSR1:
            slurm.requeue()
        raise


def _fresh(path: Path) -> Path:
    """A job of the same second gets another name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for candidate in itertools.chain([path], (Path(f"{path}-{n}") for n in itertools.count(2))):
        with suppress(FileExistsError):
            candidate.mkdir()
            break
    return candidate


def _earlier(pattern: Path, marker: str) -> Path | None:
    """The directory that this SLURM job gave to this command, unless it has ended and is repeated."""
    escaped = glob.escape(f"{pattern.relative_to(pattern.anchor)}{_WILD}/{marker}")
    names = re.sub(f"({_WILD})+", "*", escaped)
    folders = sorted(file.parent for file in Path(pattern.anchor).glob(names)) if slurm.job_id() else []
    if not slurm.was_requeued():
        folders = [folder for folder in folders if not any(folder.glob("*.html"))]
    return folders[-1] if folders else None


@contextmanager
def directory_of(config: DictConfig, kind: str, command: Sequence[str]) -> Iterator[Path]:
    """The run's or the sweep's. One that is named by the time is marked, so that a requeued job finds it."""
    template = OmegaConf.to_container(config.hydra[kind])["dir"]  # type: ignore[index,call-overload]
    wild = re.sub(
        r"\$\{now:([^}]*)\}", lambda time: "/".join([_WILD] * (1 + time[1].count("/"))), str(template)
    )
    with as_current(config):
        names = OmegaConf.create([template, wild], parent=config)
        path, pattern = (Path(str(name)).expanduser().absolute() for name in names)
        # The tasks of one job may differ by an interpolation, as in seed=${oc.env:SLURM_PROCID}.
        identity = repr((slurm.job_id(), command, OmegaConf.select(config, "seed")))
    marker = f".job-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    if wild != str(template):
        path = _earlier(pattern, marker) or _fresh(path)
        if slurm.job_id():
            (path / marker).touch()
    try:
        yield path
    finally:
        with suppress(OSError):  # the job was refused before it wrote anything
            if {file.name for file in path.iterdir()} <= {marker} and wild != str(template):
                (path / marker).unlink(missing_ok=True)
            path.rmdir()

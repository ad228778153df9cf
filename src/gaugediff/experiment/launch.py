"""Running commands under Hydra, singly or as a sweep, and resuming them."""

import itertools
import json
import math
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gaugediff.analysis.compare import write_comparison
from gaugediff.experiment.console import EXPECTED, describe, exit_on_sigterm, plain_warnings, say
from gaugediff.experiment.ensembles import generate
from gaugediff.experiment.evaluation import sample
from gaugediff.experiment.overrides import (
    CONF,
    composed,
    groups_of,
    options_of,
    quoted,
    settings_for,
    settings_from,
    translate,
)
from gaugediff.experiment.rundir import REPORT, SUMMARY, is_started, stored_settings
from gaugediff.experiment.schema import Common, Generate, Sample, Train, parse
from gaugediff.problems import InputError
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.partial import pending_job

_SWEEP = "sweep.json"
_FAILURE = "error.txt"


def execute(settings: Common, directory: Path, sweep: str | None = None) -> None:
    """Run one job."""
    if isinstance(settings, Train):
        from gaugediff.experiment.training import train  # importing Lightning takes seconds

        train(settings, directory, sweep)
    elif isinstance(settings, Sample):
        sample(settings, directory)
    elif isinstance(settings, Generate):
        with _resumable(Path(settings.out)):
            ensemble = generate(settings)
        cost = ensemble.attributes["staples_per_sample"]
        print(f"{ensemble.path}: {len(ensemble)} configurations, {cost:.0f} staple sums each")


@contextmanager
def _resumable(path: Path) -> Iterator[None]:
    try:
        yield
    except (SystemExit, KeyboardInterrupt):
        if is_started(path) or (path / _SWEEP).exists() or pending_job(path):
            say(f"stopped; go on with: gaugediff resume {shlex.quote(str(path))}")
        raise


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Hydra's complaints about the config, without their search paths and links."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        texts = [str(part) for part in (getattr(error, "override", None), error, error.__cause__) if part]
        starts = [re.split(r"\n\s*(?:Config search path|To append|See http|full_key)", x)[0] for x in texts]
        raise InputError(": ".join(dict.fromkeys(starts))) from None


def _hydra_main(command: str, arguments: Sequence[str], job: Callable[[DictConfig], Any]) -> None:
    with patch.object(sys, "argv", [sys.argv[0], *arguments]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        hydra.main(str(CONF), command, version_base="1.3")(job)()


def _directory(config: DictConfig, kind: str) -> Path:
    """The run's or the sweep's. If it is named by the time, a job of the same second gets another."""
    HydraConfig.instance().set_config(config)  # for ${hydra:...} in the name
    try:
        path = Path(config.hydra[kind].dir).expanduser().absolute()
    finally:
        HydraConfig.instance().cfg = None
    if "${now:" not in OmegaConf.to_yaml(config.hydra[kind]):
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    for candidate in itertools.chain([path], (Path(f"{path}-{n}") for n in itertools.count(2))):
        with suppress(FileExistsError):
            candidate.mkdir()
            break
    return candidate


def _first_job(overrides: list[str]) -> list[str]:
    """Overrides without sweeps: the first choice of each list, and no ranges."""
    first = []
    for text, override in zip(overrides, OverridesParser.create().parse_overrides(overrides), strict=True):
        if override.is_discrete_sweep():
            first.append(f"{override.get_key_element()}={next(override.sweep_string_iterator())}")
        elif not override.is_sweep_override():
            first.append(text)
    return first


def _run_single(command: str, overrides: list[str], config: DictConfig) -> None:
    directory, typed = _directory(config, "run"), list(sys.argv)
    failures: list[Exception] = []

    def job(config: DictConfig) -> None:
        sys.argv = typed  # Lightning starts the other ranks with it
        try:
            execute(settings_from(command, config, HydraConfig.get()), directory)
        except EXPECTED as error:
            failures.append(error)  # past Hydra, which would print a line of its own

    try:
        with _resumable(directory):
            _hydra_main(command, [*overrides, f"hydra.run.dir={quoted(directory)}"], job)
    finally:
        with suppress(OSError):
            directory.rmdir()  # only if the job was refused before it wrote anything
    if failures:
        raise failures[0]


def _sweepable(settings: Common) -> Common:
    if isinstance(settings, Train) and settings.trainer.count > 1:
        raise InputError("trainer=ddp cannot be swept: every rank would run the whole sweep")
    if isinstance(settings, Sample) and settings.out is not None:
        raise InputError("the jobs of a sweep would share one out: leave it out, and each keeps its own file")
    return settings


def _sweep_job(command: str, config: DictConfig, resuming: bool) -> float:
    """The objective of one job. A failure is recorded and counts as infinite, so the sweep goes on."""
    context = HydraConfig.get()
    directory = Path(context.runtime.output_dir)
    with plain_warnings(), exit_on_sigterm():  # a launcher's worker has neither yet
        try:
            (directory / _FAILURE).unlink(missing_ok=True)
            if not (resuming and (directory / REPORT).exists()):
                settings = _sweepable(settings_from(command, config, context))
                execute(settings, directory, Path(context.sweep.dir).name)
        except EXPECTED as error:
            say(f"job {context.job.num} failed: {describe(error)}")
            (directory / _FAILURE).write_text(describe(error) + "\n", encoding="utf-8")
            return math.inf
    value = json.loads((directory / SUMMARY).read_bytes())["facts"]["objective"]
    return math.inf if value is None else value


def _run_sweep(command: str, arguments: Sequence[str], resuming: bool) -> None:
    overrides = translate(command, arguments, multirun=True)
    config = composed(command, _first_job(overrides))
    overwrite = _sweepable(settings_from(command, config, config.hydra)).overwrite
    directory = _directory(config, "sweep")
    record = json.dumps({"command": command, "arguments": arguments, "cwd": str(Path.cwd())})
    if not resuming:
        if (directory / _SWEEP).exists() and (directory / _SWEEP).read_text() != record and not overwrite:
            raise InputError(f"{directory} holds another sweep: change hydra.sweep.dir, or overwrite=true")
        with atomic_path(directory / _SWEEP, overwrite=True) as temporary:
            temporary.write_text(record)

    def job(config: DictConfig) -> float:
        return _sweep_job(command, config, resuming)

    with _resumable(directory):
        _hydra_main(command, ["--multirun", *overrides, f"hydra.sweep.dir={quoted(directory)}"], job)
    done, failed = (len(list(directory.rglob(name))) for name in (SUMMARY, _FAILURE))
    if done:
        print(f"Comparison: {write_comparison(directory)}")
    searching = "optuna" in config.hydra.sweeper._target_
    if failed and not (searching and done):
        raise InputError(f"{failed} of the sweep's jobs failed: see {_FAILURE} in each, in {directory}")


@_plain_errors()
def launch(command: str, arguments: Sequence[str], multirun: bool = False) -> None:
    """Run `train`, `sample` or `generate` with the user's overrides."""
    if command == "generate":  # it has no run directory
        return execute(settings_for(command, arguments), Path())
    if multirun:
        return _run_sweep(command, arguments, resuming=False)
    overrides = translate(command, arguments)
    first = _first_job(overrides)
    config = composed(command, first)
    if config.hydra.mode == RunMode.MULTIRUN:
        return _run_sweep(command, arguments, resuming=False)
    if swept := [text for text in overrides if text not in first]:
        raise InputError(f"{swept[0].lstrip('+')} lists several values: add -m to run them all")
    _run_single(command, overrides, config)


@_plain_errors()
def show(command: str, arguments: Sequence[str]) -> None:
    """Print the composed config, and the options of its groups."""
    config = composed(command, translate(command, arguments))
    print(OmegaConf.to_yaml(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])))
    for group in groups_of(command):
        print(f"# {group}={'|'.join(options_of(group))}")


@_plain_errors()
def resume(path: Path) -> None:
    """Go on with an interrupted run, sweep or `generate`."""
    path = path.expanduser().absolute()
    if (path / _SWEEP).is_file():
        sweep = json.loads((path / _SWEEP).read_text())
        with chdir(sweep["cwd"]):
            _run_sweep(sweep["command"], [*sweep["arguments"], f"hydra.sweep.dir={quoted(path)}"], True)
    elif is_started(path):
        with _resumable(path):
            execute(
                stored_settings(path), path, path.parent.name if (path.parent / _SWEEP).exists() else None
            )
    elif "generate" in (job := pending_job(str(path).removesuffix(".partial")) or {}):
        execute(parse(Generate, job["generate"]), Path())
    else:
        raise InputError(f"nothing to resume at {path}: give a run or sweep directory, or generate's out")

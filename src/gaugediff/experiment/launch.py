"""Running commands under Hydra, singly or as a sweep, and resuming them."""

import contextlib
import itertools
import json
import math
import os
import re
import sys
from collections.abc import Sequence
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

from gaugediff.experiment.console import EXPECTED, describe, exit_on_sigterm, plain_warnings, say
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
from gaugediff.experiment.rundir import SUMMARY, is_started, stored_settings
from gaugediff.experiment.schema import Common, Generate, Sample, Train, parse
from gaugediff.problems import InputError
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.partial import pending_job

_SWEEP = "sweep.json"
_FAILURE = "error.txt"


def execute(settings: Common, directory: Path, sweep: str | None = None) -> None:
    """Run one job. Each command imports what it needs: Lightning alone takes seconds."""
    if isinstance(settings, Train):
        from gaugediff.experiment.training import train

        train(settings, directory, sweep)
    elif isinstance(settings, Sample):
        from gaugediff.experiment.evaluation import sample

        sample(settings, directory)
    elif isinstance(settings, Generate):
        from gaugediff.experiment.ensembles import generate

        ensemble = generate(settings)
        cost = ensemble.attributes["staples_per_sample"]
        print(f"{ensemble.path}: {len(ensemble)} configurations, {cost:.0f} staple sums each")


def _sweep_job(command: str, config: DictConfig, resuming: bool) -> float:
    """The objective of one job. A failure is recorded and counts as infinite, so the sweep goes on."""
    context = HydraConfig.get()
    directory = Path(context.runtime.output_dir)
    with plain_warnings(), exit_on_sigterm():  # a launcher's worker has neither yet
        try:
            (directory / _FAILURE).unlink(missing_ok=True)
            settings = settings_from(command, config, context)
            if isinstance(settings, Train) and settings.trainer.count > 1:
                raise InputError("trainer=ddp cannot be swept: every rank would run the whole sweep")
            if not (resuming and (directory / SUMMARY).exists()):
                execute(settings, directory, Path(context.sweep.dir).name)
        except EXPECTED as error:
            say(f"job {context.job.num} failed: {describe(error)}")
            (directory / _FAILURE).write_text(describe(error) + "\n", encoding="utf-8")
            return math.inf
    value = json.loads((directory / SUMMARY).read_text(encoding="utf-8"))["facts"]["objective"]
    return value if isinstance(value, float) else math.inf


def _hydra_main(command: str, arguments: Sequence[str], job: Any) -> None:
    with patch.object(sys, "argv", [sys.argv[0], *arguments]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        hydra.main(str(CONF), command, version_base="1.3")(job)()


def _fresh_directory(config: DictConfig, key: str) -> Path:
    """The configured directory. If it is named by the time, a job of the same second gets another."""
    path = Path(OmegaConf.select(config, key)).expanduser().absolute()
    node, leaf = key.rsplit(".", 1)
    if "${now:" not in OmegaConf.to_container(OmegaConf.select(config, node))[leaf]:  # type: ignore[index,operator,call-overload]
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    for candidate in itertools.chain([path], (Path(f"{path}-{n}") for n in itertools.count(2))):
        with contextlib.suppress(FileExistsError):
            candidate.mkdir()
            break
    return candidate


def _first_job(overrides: Sequence[str]) -> list[str]:
    """Overrides without sweeps: the first choice of each list, and no ranges."""
    first = []
    for text, override in zip(
        overrides, OverridesParser.create().parse_overrides(list(overrides)), strict=True
    ):
        if override.is_discrete_sweep():
            first.append(f"{override.get_key_element()}={next(override.sweep_string_iterator())}")
        elif not override.is_sweep_override():
            first.append(text)
    return first


def _run_single(command: str, overrides: list[str], config: DictConfig) -> None:
    directory = _fresh_directory(config, "hydra.run.dir")
    typed = list(sys.argv)

    def job(config: DictConfig) -> None:
        sys.argv = typed  # Lightning starts the other ranks with it
        execute(settings_from(command, config, HydraConfig.get()), directory)

    try:
        _hydra_main(command, [*overrides, f"hydra.run.dir={quoted(directory)}"], job)
    except (SystemExit, KeyboardInterrupt):
        if is_started(directory):
            say(f"stopped; go on with: gaugediff resume {quoted(directory)}")
        raise
    finally:
        with contextlib.suppress(OSError):
            directory.rmdir()  # only if the job was refused before it wrote anything


def _run_sweep(
    command: str, arguments: Sequence[str], overrides: list[str], config: DictConfig, resuming: bool
) -> None:
    from gaugediff.analysis.compare import write_comparison

    first = settings_from(command, config, config.hydra)
    if isinstance(first, Train) and first.trainer.count > 1:
        raise InputError("trainer=ddp cannot be swept: every rank would run the whole sweep")
    if isinstance(first, Sample) and first.out is not None:
        raise InputError("the jobs of a sweep would share one out: leave it out, and each keeps its own file")
    directory = _fresh_directory(config, "hydra.sweep.dir")
    if not resuming:
        with atomic_path(directory / _SWEEP, overwrite=True) as temporary:
            temporary.write_text(
                json.dumps({"command": command, "arguments": arguments, "cwd": str(Path.cwd())})
            )

    def job(config: DictConfig) -> float:
        return _sweep_job(command, config, resuming)

    _hydra_main(command, ["--multirun", *overrides, f"hydra.sweep.dir={quoted(directory)}"], job)
    done, failed = (len(list(directory.glob(f"*/{name}"))) for name in (SUMMARY, _FAILURE))
    if done:
        print(f"Comparison: {write_comparison(directory)}")
    searching = "optuna" in config.hydra.sweeper._target_
    if failed and not (searching and done):
        raise InputError(
            f"{failed} of the sweep's jobs failed: see {_FAILURE} in their folders in {directory}"
        )


def launch(command: str, arguments: Sequence[str], multirun: bool = False, resuming: bool = False) -> None:
    """Run `train`, `sample` or `generate` with the user's overrides."""
    try:
        if command == "generate":  # it has no run directory
            return execute(settings_for(command, arguments), Path())
        overrides = translate(command, arguments, multirun)
        config = composed(command, _first_job(overrides))
        if multirun or config.hydra.mode == RunMode.MULTIRUN:
            _run_sweep(command, arguments, translate(command, arguments, True), config, resuming)
        elif swept := [text for text in overrides if text not in _first_job(overrides)]:
            raise InputError(f"{swept[0]} lists several values: add -m to run them all")
        else:
            _run_single(command, overrides, config)
    except (HydraException, OmegaConfBaseException) as error:
        lines = re.split(r"\n\s*(?:Config search path|To append|See http|full_key)", str(error))[0]
        raise InputError(
            f"{getattr(error, 'override', '')} {lines} {error.__cause__ or ''}".split("full_key")[0]
        ) from None


def show(command: str, arguments: Sequence[str]) -> None:
    """Print the composed config, and the options of its groups."""
    config = composed(command, translate(command, arguments))
    print(OmegaConf.to_yaml(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])))
    for group in groups_of(command):
        print(f"# {group}={'|'.join(options_of(group))}")


def resume(path: Path) -> None:
    """Go on with an interrupted run, sweep or `generate`."""
    path = path.expanduser().absolute()
    if (path / _SWEEP).is_file():
        sweep = json.loads((path / _SWEEP).read_text())
        with contextlib.chdir(sweep["cwd"]):
            launch(sweep["command"], [*sweep["arguments"], f"hydra.sweep.dir={quoted(path)}"], True, True)
    elif is_started(path):
        execute(stored_settings(path), path, path.parent.name if (path.parent / _SWEEP).exists() else None)
    elif "generate" in (job := pending_job(str(path).removesuffix(".partial")) or {}):
        execute(parse(Generate, job["generate"]), Path())
    else:
        raise InputError(
            f"nothing to resume at {path}: give a run or sweep directory, or the out of generate"
        )

"""Running a command under Hydra, and resuming it."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from gaugediff.experiment.commands.jobs import REFINING, SWEEP, directory_of, execute, follow, resumable
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.commands.stored import stored_settings
from gaugediff.experiment.commands.sweep import Sweep
from gaugediff.experiment.config.arguments import quoted, require_single, translate
from gaugediff.experiment.config.layers import LENGTH
from gaugediff.experiment.config.loader import plain_errors
from gaugediff.experiment.config.request import Request
from gaugediff.experiment.config.schema import Generate, Refine, Train, parse
from gaugediff.experiment.console import is_expected
from gaugediff.experiment.runs.directory import CONFIG, Job, is_started, stored_config
from gaugediff.experiment.runs.ranks import is_lost_peer, job_ranks
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.storage.partial import pending_job


def _variables(request: Request) -> dict[str, str | None]:
    """The environment variables that the settings read. Tasks may differ by them, as by SLURM_PROCID."""
    loader = request.loader()
    config = loader.compose(translate(loader.catalogue, request.arguments, multirun=True))
    names = set(re.findall(r"oc\.env:\s*(\w+)", " ".join([*request.arguments, OmegaConf.to_yaml(config)])))
    return {name: os.environ.get(name) for name in names - {"GAUGEDIFF_CACHE"}}


@plain_errors()
def launch(request: Request, multirun: bool = False) -> None:
    """Run a command with the user's overrides. Lightning leads the ranks of `train`."""
    with (
        nullcontext(ALONE) if request.command == "train" else job_ranks(lambda: _variables(request)) as ranks
    ):
        _lead(request, multirun, ranks) if ranks.is_first else follow(ranks)


def _require_one(ranks: Ranks) -> None:
    if ranks.size > 1:
        raise InputError("every rank would run the whole sweep: start it once, with hydra/launcher=...")


def _sweep(request: Request, ranks: Ranks) -> None:
    _require_one(ranks)
    if request.command == "refine":
        raise InputError("refine cannot be swept: run it once for each out")
    Sweep(request).run()


def _lead(request: Request, multirun: bool, ranks: Ranks) -> None:
    if multirun:
        return _sweep(request, ranks)
    loader = request.loader()
    overrides = translate(loader.catalogue, request.arguments)
    config = loader.compose(overrides)
    if config.hydra.mode == RunMode.MULTIRUN:
        return _sweep(request, ranks)
    require_single(overrides, "add -m to run them all")
    if request.command in ("generate", "refine"):  # they have no run directory
        return execute(settle(loader.settings(config)), Job(Path(), request.typed), ranks)
    failures = []
    with directory_of(config, "run", request.typed) as directory, resumable(directory):

        def job(config: DictConfig) -> None:
            try:
                execute(settle(loader.settings(config)), Job(directory, request.typed), ranks)
            except Exception as error:
                if not (is_expected(error) or is_lost_peer(error)):
                    raise
                failures.append(error)  # past Hydra, which would print a line of its own

        loader.hydra.run(loader.catalogue.primary, job, [*overrides, f"hydra.run.dir={quoted(directory)}"])
    if failures:
        raise failures[0]


def _longer(settings: object, path: Path, arguments: Sequence[str]) -> Train:
    if not isinstance(settings, Train) or any(
        word.lstrip("+-").partition("=")[0] not in (*LENGTH, "trainer.max_steps") for word in arguments
    ):
        raise InputError(f"resume takes no settings but the length of a training: {', '.join(LENGTH)}")
    changed = Request("train", [f"experiment={quoted(path / CONFIG)}", *arguments]).settings()
    return replace(settings, steps=changed.steps, epochs=changed.epochs, trainer=changed.trainer)


@plain_errors()
def resume(path: Path, arguments: Sequence[str] = (), typed: Sequence[str] = ()) -> None:
    """Go on with an interrupted run, sweep or ensemble. A training may be given a greater length."""
    path = path.expanduser().absolute()
    trains = is_started(path) and stored_config(path)["command"] == "train"
    with nullcontext(ALONE) if trains else job_ranks() as ranks:
        _resume(path, arguments, typed, ranks) if ranks.is_first else follow(ranks)


def _resume(path: Path, arguments: Sequence[str], typed: Sequence[str], ranks: Ranks) -> None:
    if is_started(path) and not (path / SWEEP).is_file():
        settings = stored_settings(path)
        sweep = path.parent.name if (path.parent / SWEEP).exists() else None
        with resumable(path):
            settled = settle(_longer(settings, path, arguments) if arguments else settings)
            execute(settled, Job(path, typed, sweep, resuming=True), ranks)
    elif arguments:
        raise InputError(f"{path} is not the directory of one training, and cannot be given settings")
    elif (path / SWEEP).is_file():
        _require_one(ranks)
        Sweep.resume(path, json.loads((path / SWEEP).read_bytes()), typed)
    elif (record := Path(f"{path}{REFINING}")).is_file():
        settings = parse(Refine, json.loads(record.read_bytes()) | {"out": str(path)})
        execute(settle(settings), Job(Path(), typed), ranks)
    elif "generate" in (job := pending_job(out := str(path).removesuffix(".partial")) or {}):
        execute(settle(parse(Generate, job["generate"] | {"out": out})), Job(Path(), typed), ranks)
    else:
        raise InputError(
            f"nothing to resume at {path}: give a run or sweep directory, or the out of generate or refine"
        )

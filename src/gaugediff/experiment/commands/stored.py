"""The settings of a run that has begun, whichever release wrote them."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from gaugediff.experiment.commands.adoption import PLAIN_THEORY
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.config.schema import SCHEMAS, Common, Train, parse
from gaugediff.experiment.runs.directory import is_started, stored_config


def config_of(settings: Common) -> dict[str, Any]:
    return {"command": type(settings).__name__.lower(), **asdict(settings)}


def _predates_validation(config: dict[str, Any]) -> bool:
    return config["command"] == "train" and "val_every" not in config


def stored_settings(directory: Path) -> Any:
    config = stored_config(directory)
    if _predates_validation(config):
        config["data"]["val"] = 0
    config.pop("id", None)
    command = config.pop("command")
    return parse(SCHEMAS[command], (PLAIN_THEORY if command == "train" else {}) | config)


def as_it_began(settled: Settled[Any], directory: Path) -> Settled[Any]:
    """A training that began before there was validation or tuning goes on without, and on all its data."""
    settings = settled.settings
    if not isinstance(settings, Train) or settings.overwrite or not is_started(directory):
        return settled
    stored = stored_config(directory)
    if settings.data.val is None and _predates_validation(stored):
        settings = replace(settings, data=replace(settings.data, val=0))
    return replace(settled, settings=settings if "tune" in stored else replace(settings, tune=0.0))


def stored_form(directory: Path, settings: Common) -> dict[str, Any] | None:
    """The config of the run in `directory`, as it compares with `settings`."""
    if not is_started(directory):
        return None
    stored = config_of(stored_settings(directory))
    if isinstance(settings, Train) and _predates_validation(stored_config(directory)):
        stored["data"]["val"] = settings.data.val
        if settings.logger.items() <= stored["logger"].items():  # every logger then had wandb's settings
            stored["logger"] = settings.logger
    return stored

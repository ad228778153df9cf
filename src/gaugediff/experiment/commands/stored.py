"""The settings of a run that has begun, whichever release wrote them."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from gaugediff.compat import stored
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.config.schema import SCHEMAS, Common, Train, parse
from gaugediff.experiment.runs.directory import is_started, stored_config


def config_of(settings: Common) -> dict[str, Any]:
    return {"command": type(settings).__name__.lower(), **asdict(settings)}


def stored_settings(directory: Path) -> Any:
    config = stored.run_config(stored_config(directory))
    config.pop("id", None)
    return parse(SCHEMAS[config.pop("command")], config)


def as_it_began(settled: Settled[Any], directory: Path) -> Settled[Any]:
    """Without the steps of a training that its release did not have."""
    settings = settled.settings
    if not isinstance(settings, Train) or settings.overwrite or not is_started(directory):
        return settled
    config = stored_config(directory)
    if settings.data.val is None and stored.predates_validation(config):
        settings = replace(settings, data=replace(settings.data, val=0))
    return replace(
        settled, settings=replace(settings, tune=0.0) if stored.predates_tuning(config) else settings
    )


def stored_form(directory: Path, settings: Common) -> dict[str, Any] | None:
    """The config of the run in `directory`, as it compares with `settings`."""
    if not is_started(directory):
        return None
    config = config_of(stored_settings(directory))
    if isinstance(settings, Train) and stored.predates_validation(stored_config(directory)):
        return stored.compared_config(config, config_of(settings))
    return config

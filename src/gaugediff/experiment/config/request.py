"""A command as the user asked for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gaugediff.experiment.config.arguments import translate
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.composition import as_current, composed, plain_errors, settings_from


@dataclass(frozen=True)
class Request:
    command: str
    arguments: Sequence[str]
    folders: Sequence[str] = ()
    """Hydra's --config-dir and --config-path."""
    primary: str | None = None
    """Hydra's --config-name."""
    typed: Sequence[str] = ()
    """The whole command line, for the record."""

    def catalogue(self) -> Catalogue:
        return Catalogue(self.command, [Path(folder) for folder in self.folders], self.primary)

    def settings(self) -> Any:
        catalogue = self.catalogue()
        with plain_errors():
            config = composed(catalogue, translate(catalogue, self.arguments))
            with as_current(config):
                return settings_from(catalogue, config, config.hydra)


def settings_for(command: str, arguments: Sequence[str]) -> Any:
    """The settings that `gaugediff <command> <arguments>` would run with."""
    return Request(command, arguments).settings()

"""A command as the user asked for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gaugediff.experiment.config.arguments import require_single, translate
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.loader import Loader, plain_errors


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

    def loader(self) -> Loader:
        return Loader(Catalogue(self.command, [Path(folder) for folder in self.folders], self.primary))

    def single(self, loader: Loader) -> list[str]:
        """The overrides of one job."""
        overrides = translate(loader.catalogue, self.arguments)
        require_single(overrides, "give one, for a single job")
        return overrides

    @plain_errors()
    def settings(self) -> Any:
        loader = self.loader()
        return loader.settings(loader.compose(self.single(loader)))


def settings_for(command: str, arguments: Sequence[str]) -> Any:
    """The settings that `gaugediff <command> <arguments>` would run with."""
    return Request(command, arguments).settings()

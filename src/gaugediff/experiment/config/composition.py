"""Hydra's composition of a command's files.

Left alone, it lets a preset's values beat an option that was typed, so that `sampler=exact` would get the
steps of the preset's ODE. So it gets each file without the settings of the parts that a later layer chooses.
"""

import copy
from collections.abc import Mapping
from itertools import combinations
from typing import Any, Self

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.utils import create_config_search_path
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from gaugediff.conversion import misshapen
from gaugediff.experiment.config.catalogue import Catalogue, name_of
from gaugediff.experiment.config.layers import ABSENT, Layer, assign, leaves, nested
from gaugediff.problems import InputError
from gaugediff.values import plain

_COMPOSED: dict[str, tuple[DictConfig, list[Layer]]] = {}
"""A composition takes 0.1 s, and most jobs of a sweep choose the same options."""


class _Repository(ConfigRepository):
    """Hydra's sources, and ours before the last, which must be its store."""

    def __init__(self, search_path: Any, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        super().__init__(search_path)

    def initialize_sources(self, config_search_path: Any) -> None:
        super().initialize_sources(config_search_path)
        self.sources.insert(-1, self.catalogue)

    def __deepcopy__(self, memo: object) -> Self:
        return copy.copy(self)  # Hydra makes one for each composition, and changes no source


class Composer(ConfigLoaderImpl):
    def __init__(self, catalogue: Catalogue) -> None:
        version.setbase("1.3")
        super().__init__(create_config_search_path(None))
        self.catalogue, self.repository = catalogue, _Repository(self.config_search_path, catalogue)

    def compose_files(self, choices: list[str], chosen: dict[str, Any]) -> tuple[DictConfig, list[Layer]]:
        """For the overrides that choose files and the command line's `chosen`. Also the files' layers."""
        files = self.catalogue.files
        key, known = repr((self.catalogue.primary, choices, chosen, sorted(files.items()))), len(files)
        if key in _COMPOSED:
            return copy.deepcopy(_COMPOSED[key])
        self._chosen, self._layers = chosen, list[Layer]()
        try:
            config = super().load_configuration(self.catalogue.primary, choices, RunMode.RUN)
        except ValueError as error:  # as Hydra refuses an entry of a file's defaults
            raise InputError(str(error)) from None
        may_change = config.hydra.searchpath or config.hydra.job.env_copy or len(files) > known
        if not may_change and not any("${" in str(file.defaults) for file in files.values()):
            _COMPOSED[key] = copy.deepcopy((config, self._layers))
        return config, self._layers

    def _compose_config_from_defaults_list(self, defaults: list[Any], repo: Any) -> DictConfig:
        """Hydra calls it with the files in the order of their merging."""
        later, kept, trees = self.catalogue.replaced_by(self._chosen), list(defaults), list[Any]()
        for default in reversed(defaults):
            if (file := self.catalogue.files.get(name_of(default.config_path))) is None:
                continue
            prefix = f"{default.package}.".lstrip(".")
            # A part without an option has defaults in files that are no layers, too.
            gone = [key for key, option in later.items() if file.is_layer or option is None]
            values = plain(file.values)
            for key in (key for key in gone if key.startswith(prefix)):
                assign(values, key.removeprefix(prefix), ABSENT)
            if any(prefix.startswith(f"{key}.") for key in gone):
                kept.remove(default)
            elif values != file.values:
                repo.load_config(default.config_path).config = OmegaConf.create(values)
            trees.insert(0, (file.path, nested(dict(leaves(values, prefix)))))
            if file.is_layer:
                stated = dict(leaves(file.values, prefix))
                self._layers.insert(0, Layer(stated, file.chosen, file.overridden()))
                later = self.catalogue.replaced_by(file.chosen) | later
        try:
            return super()._compose_config_from_defaults_list(kept, repo)
        except (HydraException, ValueError, TypeError):
            for (_, under), (path, tree) in combinations(trees, 2):
                require_alike(tree, under, f"{path}: ")
            raise


def require_alike(
    tree: Mapping[str, Any], under: Mapping[str, Any], where: str = "", prefix: str = ""
) -> None:
    """OmegaConf cannot merge a list with settings, and does not say where it met them."""
    for name, value in tree.items():
        kinds = type(value), type(under.get(name))
        if kinds == (dict, dict):
            require_alike(value, under[name], where, f"{prefix}{name}.")
        elif kinds == (list, dict) or (kinds == (dict, list) and not all(map(str.isdigit, value))):
            wanted = "settings" if isinstance(value, list) else "a list"
            raise InputError(f"{where}{misshapen(prefix + name, wanted, value)}")

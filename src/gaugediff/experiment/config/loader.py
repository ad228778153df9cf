"""Hydra's loader of configs, with which its runs, sweeps and pages all see the config that will run."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from gaugediff.experiment.config.arguments import first_job, parsed, written
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.composition import Composer, require_alike
from gaugediff.experiment.config.implied import Implied, stated_names
from gaugediff.experiment.config.layers import ABSENT, PRESETS, Layer, nested
from gaugediff.experiment.config.limits import require_resolvable
from gaugediff.experiment.config.schema import SCHEMAS, Train, parse, require_text
from gaugediff.problems import InputError
from gaugediff.values import plain


class Loader(Composer):
    """Lays the command line over the files. Its `hydra` runs jobs and sweeps."""

    def __init__(self, catalogue: Catalogue) -> None:
        super().__init__(catalogue)
        self.hydra = Hydra(catalogue.command, self)

    def load_configuration(self, config_name: Any, overrides: Any, run_mode: Any, *_: Any, **__: Any) -> Any:
        self.validate_sweep_overrides_legal(list(map(parsed, overrides)), run_mode, from_shell=True)
        return self.compose(overrides)

    def compute_defaults_list(self, config_name: Any, overrides: Any, run_mode: RunMode) -> Any:
        return super().compute_defaults_list(config_name, self._split(first_job(overrides))[1], run_mode)

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The config for translated overrides, or for the first job of a sweep, with Hydra's own node."""
        typed, choices, hydras = self._split(first_job(overrides))
        config, layers = self.compose_files(choices, typed.chosen)
        for key, value in typed.values.items():
            # A part that is named anew has lost the settings of the one before, which a user may delete too.
            is_renamed = {f"{key.partition('.')[0]}.{x}" for x in ("name", "_target_")} & typed.values.keys()
            if not (
                value is ABSENT and is_renamed and OmegaConf.select(config, key, default=ABSENT) is ABSENT
            ):
                self._override(config, key, value)
        self._apply_overrides_to_config(hydras, config)
        added = Layer({parsed(text).key_or_group: text for text in choices if text.startswith("+")})
        layers, before = [*layers, added, typed], job_part(config)
        require_text(before)
        after = Implied(plain(before), layers, self.catalogue).completed()
        require_resolvable(after | {"hydra": OmegaConf.to_container(config.hydra)})
        with open_dict(config):
            config.update({key: value for key, value in after.items() if before.get(key, ABSENT) != value})
        _record(config.hydra, overrides, stated_names(layers))
        return config

    def settings(self, config: DictConfig) -> Any:
        """The typed settings of a config from `compose`, or of the job that Hydra is running."""
        with as_current(config) if "hydra" in config else nullcontext():
            settings = parse(SCHEMAS[self.catalogue.command], job_part(config))
            if isinstance(settings, Train):
                settings.note_stated(HydraConfig.get().runtime.stated)  # type: ignore[attr-defined]
        return settings

    def _split(self, overrides: Sequence[str]) -> tuple[Layer, list[str], list[Any]]:
        """The command line's layer, the overrides that choose files, and those of Hydra's own settings."""
        catalogue, values, choices, hydras = self.catalogue, dict[str, Any](), [], []
        for text, override in zip(overrides, map(parsed, overrides), strict=True):
            key, value = override.key_or_group, ABSENT if override.is_delete() else override.value()
            if key.startswith(("hydra/", "hydra.searchpath", "hydra.job.env_copy")):
                choices.append(text)
            elif override.is_hydra_override():
                hydras.append(override)
            elif key in PRESETS or (key not in catalogue.groups and str(value) in catalogue.options(key)):
                sign = "" if key in catalogue.groups else "+"  # a group that the command's defaults lack
                choices.append(f"{sign}{key}={written(catalogue.option(key, str(value)))}")
            else:
                values.pop(key, None)  # they keep their order
                values[key] = value
        values, chosen = catalogue.choices_in(values)
        choices += [f"{group}={written(option)}" for group, option in chosen.items() if option is not None]
        return Layer(values, chosen), choices, hydras

    def _override(self, config: DictConfig, key: str, value: Any) -> None:
        """A part knows its settings, so those that its file leaves out need no plus sign."""
        if value is ABSENT:
            return self._apply_overrides_to_config([parsed(f"~{key}")], config)
        try:
            OmegaConf.update(config, key, value, force_add=True)
        except (OmegaConfBaseException, ValueError, TypeError) as error:
            require_alike(nested({key: value}), job_part(config))
            raise InputError(f"{key}: {str(error).splitlines()[0]}") from None


def _record(node: DictConfig, overrides: Sequence[str], stated: set[str]) -> None:
    """What Hydra notes of a job, and beside it the settings that the user has stated."""
    task = [text for text in overrides if not parsed(text).is_hydra_override()]
    node.overrides.task, node.overrides.hydra = task, [text for text in overrides if text not in task]
    node.job.override_dirname = get_overrides_dirname(
        [*map(parsed, task)], **node.job.config.override_dirname
    )
    with open_dict(node.runtime):
        node.runtime.cwd, node.runtime.stated = str(Path.cwd()), sorted(stated)


def job_part(config: DictConfig) -> dict[str, Any]:
    """Without Hydra's node. Interpolations are not yet resolved."""
    items = ((str(key), x) for key, x in config.items_ex(resolve=False) if key != "hydra")
    return {key: OmegaConf.to_container(x) if OmegaConf.is_config(x) else x for key, x in items}


@contextmanager
def as_current(config: DictConfig) -> Iterator[None]:
    """Lets ${hydra:...} resolve outside a job. Hydra's `set_config` would make a slow copy."""
    current: Any = HydraConfig.instance()
    before, current.cfg = current.cfg, config
    try:
        yield
    finally:
        current.cfg = before


@contextmanager
def plain_errors() -> Iterator[None]:
    """Hydra's complaints about the config, without their search paths and links."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        texts = [str(part) for part in (getattr(error, "override", None), error, error.__cause__) if part]
        starts = [re.split(r"\n\s*(?:Config search path|To append|See http|full_key)", x)[0] for x in texts]
        raise InputError(": ".join(dict.fromkeys(starts))) from None

"""Composing a command's config with Hydra, and reading its typed settings from that."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any
from unittest.mock import patch

import hydra
from hydra import compose, initialize_config_module
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gaugediff.experiment.config.arguments import parsed
from gaugediff.experiment.config.catalogue import PRESETS, Catalogue
from gaugediff.experiment.config.layers import LENGTH, Layer, leaves, merged, nested, settle_layers
from gaugediff.experiment.config.limits import require_resolvable
from gaugediff.experiment.config.schema import SCHEMAS, Train, parse
from gaugediff.problems import InputError


@contextmanager
def plain_errors() -> Iterator[None]:
    """Hydra's complaints about the config, without their search paths and links."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        texts = [str(part) for part in (getattr(error, "override", None), error, error.__cause__) if part]
        starts = [re.split(r"\n\s*(?:Config search path|To append|See http|full_key)", x)[0] for x in texts]
        raise InputError(": ".join(dict.fromkeys(starts))) from None


def composed(catalogue: Catalogue, overrides: Sequence[str]) -> DictConfig:
    """The config for translated overrides, with Hydra's own node."""
    # Plain `initialize` inspects the whole call stack, which is slow. This module is searched anyway.
    with catalogue.stored(), initialize_config_module("hydra.conf", catalogue.command, version_base="1.3"):
        try:
            config = compose(catalogue.primary, list(overrides), return_hydra_config=True)
        except (HydraException, ValueError, TypeError) as error:
            catalogue.explain_clash(str(error), nested(_typed(catalogue, overrides).values))
            raise
    require_resolvable(OmegaConf.to_container(config))  # type: ignore[arg-type]
    return config


def hydra_main(catalogue: Catalogue, arguments: Sequence[str], job: Callable[[DictConfig], Any]) -> None:
    argv, environment = patch.object(sys, "argv", [sys.argv[0], *arguments]), {"HYDRA_FULL_ERROR": "1"}
    with argv, patch.dict(os.environ, environment), catalogue.stored():
        hydra.main(None, catalogue.primary, version_base="1.3")(job)()


@contextmanager
def as_current(config: DictConfig) -> Iterator[None]:
    """Lets ${hydra:...} resolve outside a job."""
    with patch.object(HydraConfig.instance(), "cfg", config):  # `set_config` would make a slow copy
        yield


def _typed(catalogue: Catalogue, overrides: Sequence[str]) -> Layer:
    values, chosen = {}, {}
    for override in map(parsed, overrides):
        key, value = override.key_or_group, None if override.is_delete() else override.value()
        if key not in catalogue.groups:
            values[key] = value
        elif key not in PRESETS:
            chosen[key] = value
    return Layer(values, catalogue.implied(values) | chosen)


def _require_text(tree: dict[str, Any], prefix: str = "") -> None:
    """An empty text would pass for a default. Only a user's own class may have a meaning for it."""
    for key, value in tree.items():
        if isinstance(value, dict):
            _require_text(value, f"{prefix}{key}.")
        # An empty GAUGEDIFF_CACHE leaves an empty cache in a run's config.yaml.
        ours = f"{prefix}{key}" != "cache" and (key == "_target_" or "_target_" not in tree)
        if ours and isinstance(value, str) and not value.strip():
            raise InputError(f"{prefix}{key} is empty: give it a value, or take it out")


def _layers(catalogue: Catalogue, context: Any) -> list[Layer]:
    return [*catalogue.layers(context.runtime.choices), _typed(catalogue, context.overrides.task)]


def effective(catalogue: Catalogue, config: DictConfig, context: Any) -> dict[str, Any]:
    """What will run, from a composed config and Hydra's node. Interpolations are not yet resolved."""
    plain: Any = OmegaConf.to_container(config)
    plain.pop("hydra", None)
    layers = _layers(catalogue, context)
    if layers[-1].chosen.get("data") == "files" and context.runtime.choices.get("data") != "files":
        own = {key: value for key, value in catalogue.tree("data", "files").items() if key != "data"}
        plain = merged(plain, {key: None for key in own if not any(layer.states(key) for layer in layers)})
    _require_text(plain)
    settle_layers(plain, layers, catalogue.tree)
    return plain


def noting_unstated(settings: Any, catalogue: Catalogue, context: Any) -> Any:
    if isinstance(settings, Train):
        layers = _layers(catalogue, context)
        stated = {key for layer in layers for key in layer.values}
        stated |= {f"{group}.name" for layer in layers for group in (*layer.chosen, *layer.overridden)}
        stated |= set(LENGTH) if stated & {*LENGTH, "trainer.max_steps"} else set()
        settings.unstated = {key: value for key, value in leaves(asdict(settings)) if key not in stated}
    return settings


def settings_from(catalogue: Catalogue, config: DictConfig, context: Any) -> Any:
    settings = parse(SCHEMAS[catalogue.command], effective(catalogue, config, context))
    return noting_unstated(settings, catalogue, context)

"""Hydra's ways of looking without running: --cfg, --info, --help and tab completion."""

import logging
import os
import re
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict
from typing import Any
from unittest.mock import patch

from hydra._internal.utils import get_args_parser
from omegaconf import DictConfig, OmegaConf

from gaugediff.experiment.config.arguments import first_job, translate
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.files import print_yaml
from gaugediff.experiment.config.layers import assign, leaves, lookup
from gaugediff.experiment.config.loader import Loader, as_current, job_part, plain_errors
from gaugediff.experiment.config.request import Request
from gaugediff.experiment.config.schema import Unset
from gaugediff.problems import InputError


def _settled(loader: Loader, config: DictConfig) -> dict[str, Any] | None:
    """As the job would complete it, as far as that is possible here. None if a setting is missing."""
    from gaugediff.experiment.commands.settle import settle  # it imports torch

    try:
        settings = loader.settings(config)
    except Unset:
        return None
    try:
        settings = settle(settings).settings
    except InputError as error:
        warnings.warn(f"this would not run: {error}", stacklevel=1)
    return asdict(settings)


def group_lines(catalogue: Catalogue) -> list[str]:
    hidden = () if catalogue.command == "train" else ("experiment",)  # the presets are for training
    return [
        f"{group}={'|'.join(catalogue.options(group))}" for group in catalogue.groups if group not in hidden
    ]


@plain_errors()
def show_config(request: Request, kind: str, resolve: bool, package: str | None) -> None:
    """Print what would run, in a form that serves as an experiment file."""
    loader = request.loader()
    config = loader.compose(request.single(loader))
    with as_current(config):
        shown: Any = {}
        if kind != "hydra":
            settled, plain = _settled(loader, config), job_part(config)
            shown = settled or plain
            for key, value in list(leaves(plain)):
                if "${" in str(value) and not (resolve and settled):
                    assign(shown, key, OmegaConf.select(config, key) if resolve else value)
        if kind != "job":
            shown = {"hydra": OmegaConf.to_container(config.hydra, resolve=resolve)} | shown
    if package not in (None, "_global_"):
        if (shown := lookup(shown, package, ...)) is ...:
            raise InputError(f"the config has no '{package}'")
        if not isinstance(shown, dict):
            return print(OmegaConf.to_yaml([shown]).removeprefix("- ").rstrip())
        print(f"# @package {package}")
    print_yaml(shown)
    if kind == "job" and package is None:
        print(*(f"# {line}" for line in group_lines(loader.catalogue)), sep="\n")


@plain_errors()
def show_help(request: Request) -> None:
    loader = request.loader()
    print("\ngroups:", *(f"  {line}" for line in group_lines(loader.catalogue)), "\nsettings:\n", sep="\n")
    print_yaml(job_part(loader.compose(translate(loader.catalogue, request.arguments))))


@plain_errors()
def show_hydra(request: Request, info: str | None) -> None:
    """Hydra's own pages: that of --info, or its help."""
    loader = request.loader()
    overrides = request.single(loader)
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        if info:
            loader.hydra.show_info(info, loader.catalogue.primary, overrides)
        else:
            loader.hydra.hydra_help(None, get_args_parser(), Namespace(overrides=overrides))
    finally:  # Hydra prints through the root logger, and leaves it at DEBUG
        root.setLevel(level)
        root.handlers = handlers


@plain_errors()
def complete(command: str, action: list[str], words: list[str]) -> None:
    """Hydra's --shell-completion. `words` follow the command, and the last is the one to complete."""
    if not re.fullmatch("(install|uninstall|query)=(bash|zsh|fish)", " ".join(action)):
        raise InputError("--shell-completion takes install= or uninstall=, with bash, zsh or fish")
    catalogue, done = Catalogue(command), []
    for word in words[:-1]:
        with suppress(InputError):
            done += first_job(translate(catalogue, [word]))
    last = words[-1] if words and not words[-1].startswith("-") else ""
    line = " ".join(["gaugediff", *(word for word in done if " " not in word), last])
    with patch.dict(os.environ, COMP_LINE=line):
        Loader(catalogue).hydra.shell_completion(command, action)

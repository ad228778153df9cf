"""Hydra's ways of looking without running: --cfg, --info, --help and tab completion."""

import logging
import os
import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any
from unittest.mock import patch

from omegaconf import OmegaConf

from gaugediff.experiment.config.arguments import first_job, require_single, translate, written
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.composition import (
    as_current,
    composed,
    effective,
    hydra_main,
    noting_unstated,
    plain_errors,
)
from gaugediff.experiment.config.files import print_yaml
from gaugediff.experiment.config.layers import assign, leaves, lookup
from gaugediff.experiment.config.request import Request
from gaugediff.experiment.config.schema import SCHEMAS, Unset, parse
from gaugediff.problems import InputError


def _settled(catalogue: Catalogue, plain: dict[str, Any], context: Any) -> dict[str, Any]:
    """As the job would complete it, as far as that is possible here."""
    from gaugediff.experiment.commands.settle import settle  # it imports torch

    try:
        settings = noting_unstated(parse(SCHEMAS[catalogue.command], plain), catalogue, context)
    except Unset:
        return plain
    try:
        settings = settle(settings).settings
    except InputError as error:
        warnings.warn(f"this would not run: {error}", stacklevel=1)
    return asdict(settings)


def _single(catalogue: Catalogue, request: Request) -> list[str]:
    overrides = translate(catalogue, request.arguments)
    require_single(overrides, "give one, to see its job")
    return overrides


def group_lines(catalogue: Catalogue) -> list[str]:
    hidden = () if catalogue.command == "train" else ("experiment",)  # the presets are for training
    return [
        f"{group}={'|'.join(catalogue.options(group))}" for group in catalogue.groups if group not in hidden
    ]


@plain_errors()
def show_config(request: Request, kind: str, resolve: bool, package: str | None) -> None:
    """Print what would run, in a form that serves as an experiment file."""
    catalogue = request.catalogue()
    config = composed(catalogue, _single(catalogue, request))
    plain = effective(catalogue, config, config.hydra)
    with as_current(config):
        shown = {} if kind == "hydra" else _settled(catalogue, plain, config.hydra)
        whole = OmegaConf.create(plain | {"hydra": OmegaConf.to_container(config.hydra)})
        for key, value in leaves(plain if shown else {}):
            if "${" in str(value) and (not resolve or shown is plain):
                assign(shown, key, OmegaConf.select(whole, key) if resolve else value)
        if kind != "job":
            shown = {"hydra": OmegaConf.to_container(whole.hydra, resolve=resolve)} | shown
    if package not in (None, "_global_"):
        if (shown := lookup(shown, package, ...)) is ...:
            raise InputError(f"the config has no '{package}'")
        if not isinstance(shown, dict):
            return print(OmegaConf.to_yaml([shown]).removeprefix("- ").rstrip())
        print(f"# @package {package}")
    print_yaml(shown)
    if kind == "job" and package is None:
        print(*(f"# {line}" for line in group_lines(catalogue)), sep="\n")


@plain_errors()
def show_help(request: Request) -> None:
    catalogue = request.catalogue()
    print("\ngroups:", *(f"  {line}" for line in group_lines(catalogue)), "\nsettings:\n", sep="\n")
    config = composed(catalogue, first_job(translate(catalogue, request.arguments)))
    print_yaml(effective(catalogue, config, config.hydra))


@plain_errors()
def show_hydra(request: Request, flags: list[str]) -> None:
    """Hydra's own pages, with further overrides where its merging differs from what would run."""
    catalogue = request.catalogue()
    overrides = _single(catalogue, request)
    config = composed(catalogue, overrides)
    ours = dict(leaves(effective(catalogue, config, config.hydra)))
    merged: Any = OmegaConf.to_container(config)
    theirs = {key: value for key, value in leaves(merged) if not key.startswith("hydra.")}
    overrides += [f"~{key}" for key in theirs if key not in ours and theirs[key] is not None]
    overrides += [f"++{key}={written(value)}" for key, value in ours.items() if theirs.get(key, ...) != value]
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        with suppress(SystemExit):
            hydra_main(catalogue, [*overrides, *flags], lambda _: None)
    finally:  # Hydra prints through the root logger, and leaves it at DEBUG
        root.setLevel(level)
        root.handlers = handlers


@plain_errors()
def complete(command: str, action: list[str], words: list[str]) -> None:
    """Hydra's --shell-completion. `words` follow the command, and the last is the one to complete."""
    catalogue, done = Catalogue(command), []
    for word in words[:-1]:
        with suppress(InputError):
            done += first_job(translate(catalogue, [word]))
    last = words[-1] if words and not words[-1].startswith("-") else ""
    line = " ".join(["gaugediff", *(word for word in done if " " not in word), last])
    with patch.dict(os.environ, COMP_LINE=line):
        hydra_main(catalogue, ["--shell-completion", *action], lambda _: None)

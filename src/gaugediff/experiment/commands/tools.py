"""The commands that take plain options and no config. Each imports only what it needs."""

import argparse
import json
from contextlib import suppress
from typing import Any


def _dynamics(options: argparse.Namespace, of_files: dict[str, Any]) -> dict[str, Any]:
    from gaugediff.physics.actions import canonical_action

    action = options.action
    with suppress(TypeError, ValueError):
        action = {"c1": float(action)}
    stated: dict[str, Any] = {} if action is None else {"action": canonical_action(action)}
    given = {key: value for key in ("kappa", "mu") if (value := getattr(options, key)) is not None}
    if given:
        quarks = {"name": "wilson", **of_files.get("fermions", {}), **given}
        stated["fermions"] = None if options.kappa == 0 else quarks
    return stated


def _observables(options: argparse.Namespace) -> dict[str, Any]:
    """Those that are named, and those that the plugins register."""
    from gaugediff.experiment.runs.plugins import (
        imported_observables,
        named_observable,
        plugin_module,
        with_plugins,
    )
    from gaugediff.registry import parts

    plugins, names = (
        [word.strip() for text in texts for word in text.split(",") if word.strip()]
        for texts in (options.plugins, options.observables)
    )
    chosen = list(map(named_observable, names))
    homes = tuple(f"{plugin_module(plugin)}." for plugin in with_plugins(plugins, chosen))
    registered = [name for name, f in parts("observable").items() if f"{f.__module__}.".startswith(homes)]
    return imported_observables([*chosen, *(name for name in registered if name not in chosen)])


def _measure(options: argparse.Namespace) -> None:
    from gaugediff.analysis.measurements import measure_source
    from gaugediff.experiment.commands.hardware import make_backend
    from gaugediff.experiment.console import progress
    from gaugediff.storage.files import open_source

    observables = _observables(options)
    backend = make_backend(options.backend, options.device, options.dtype)
    source = open_source(
        options.files, options.lattice, boundary=options.boundary, group=options.group, layout=options.layout
    )
    with progress("measuring", len(source), " configurations", delay=2) as bar:
        result = measure_source(
            source,
            backend,
            flow=options.flow,
            flow_step=options.flow_step,
            loops=options.loops,
            progress=bar.update,
            beta=options.beta,
            dynamics=_dynamics(options, source.dynamics),
            observables=observables,
        )
    print(json.dumps(result.to_dict(), indent=2) if options.json else result.table())


def _convert(options: argparse.Namespace) -> None:
    from gaugediff.experiment.console import progress
    from gaugediff.storage.files import convert

    with progress("converting", unit=" configurations", delay=2) as bar:
        written = convert(**vars(options), progress=bar.update)
    print(written[0] if len(written) == 1 else f"{len(written)} files: {written[0]} to {written[-1]}")


def _report(options: argparse.Namespace) -> None:
    from gaugediff.analysis.compare import write_comparison

    print(write_comparison(options.directory))


def _export(options: argparse.Namespace) -> None:
    from gaugediff.storage.checkpoint import export

    export(**vars(options))


def _models(options: argparse.Namespace) -> None:
    from gaugediff.experiment.commands.models import list_models

    list_models()


def _check(options: argparse.Namespace) -> None:
    from gaugediff.experiment.commands.check import check

    check(**vars(options))


TOOLS = {
    "check": _check,
    "measure": _measure,
    "convert": _convert,
    "report": _report,
    "export": _export,
    "models": _models,
}

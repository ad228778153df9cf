"""Named parts. Configs and checkpoints hold names from here, never import paths."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

from gaugediff.problems import InputError, unknown

Factory = TypeVar("Factory", bound=Callable[..., Any])

_HOMES = {
    "observable": "physics",
    "algorithm": "montecarlo",
    "network": "networks",
    "schedule": "diffusion",
    "sampler": "diffusion",
    "corrector": "diffusion",
}
_PARTS: dict[str, dict[str, Callable[..., Any]]] = {kind: {} for kind in _HOMES}


def register(kind: str, name: str) -> Callable[[Factory], Factory]:
    """Decorator: make a class or function available to configs as `name`."""
    if kind not in _PARTS:
        raise unknown("kind of part", kind, _PARTS)

    def add(factory: Factory) -> Factory:
        taken = _PARTS[kind].get(name, factory)
        if (taken.__module__, taken.__qualname__) != (factory.__module__, factory.__qualname__):
            raise InputError(f"the {kind} '{name}' is already defined in {taken.__module__}")
        _PARTS[kind][name] = factory
        return factory

    return add


@cache
def _import_package(home: str) -> None:
    package = importlib.import_module(f"gaugediff.{home}")
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")


def parts(kind: str) -> Mapping[str, Callable[..., Any]]:
    """Every registered part of a kind, by name."""
    _import_package(_HOMES[kind])
    return _PARTS[kind]


def build(kind: str, settings: Mapping[str, Any], **context: Any) -> Any:
    """Call the part `settings["name"]` with the other settings, and the context that it asks for."""
    arguments = dict(settings)
    name = arguments.pop("name", None)
    if name not in parts(kind):
        raise unknown(kind, name, parts(kind))
    factory = parts(kind)[name]
    parameters = inspect.signature(factory).parameters
    for key in arguments:
        if key not in parameters or key in context:
            raise unknown(f"setting of the {kind} {name},", key, set(parameters) - set(context))
    arguments |= {key: value for key, value in context.items() if key in parameters}
    for key, parameter in parameters.items():
        if key not in arguments and parameter.default is parameter.empty:
            raise InputError(f"the {kind} {name} needs the setting '{key}'")
    return factory(**arguments)

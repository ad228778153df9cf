"""Named parts. Configs and checkpoints hold names from here, never import paths."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from gaugediff.compat import stored
from gaugediff.problems import InputError, unknown

Factory = TypeVar("Factory", bound=Callable[..., Any])
Part = dict[str, Any]
"""`name` and the settings of a registered part."""
Choice = str | Mapping[str, Any]
"""A part's name, or its name and settings."""

KINDS = ("network", "loss", "sampler", "corrector", "schedule", "algorithm", "observable", "term", "action")
_PARTS: dict[str, dict[str, Callable[..., Any]]] = defaultdict(dict)
_LOADERS: list[Callable[[str], object]] = []


@dataclass(frozen=True)
class IfNeeded:
    """Context for `call` that yields to a setting or a default of the same name."""

    value: Any


def load_with(loader: Callable[[str], object]) -> None:
    """Have `loader(kind)` called before parts of that kind are looked up."""
    _LOADERS.append(loader)


def provide(kind: str, found: Mapping[str, Callable[..., Any]]) -> None:
    """For kinds that are not open to users."""
    _PARTS[kind] |= found


def moved_from(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for the names that `compat.names` says it once had."""

    def find(name: str) -> Any:
        if name.startswith("_") or f"{module}.{name}" not in parts("moved name"):
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return parts("moved name")[f"{module}.{name}"]

    return find


def _is_ours(factory: Callable[..., Any]) -> bool:
    return factory.__module__.startswith("gaugediff.")


def register(kind: str, name: str) -> Callable[[Factory], Factory]:
    """Decorator: make a class or function available as `name`.

    The kinds are network, loss, sampler, corrector, schedule, algorithm, observable, term and action.
    """
    if kind not in KINDS:
        raise unknown("kind of part", kind, KINDS)

    def add(factory: Factory) -> Factory:
        taken = _PARTS[kind].get(name, factory)
        if (kind, name) in stored.YIELDING and _is_ours(taken) != _is_ours(factory):
            _PARTS[kind][name] = taken if _is_ours(factory) else factory
        elif (taken.__module__, taken.__qualname__) == (factory.__module__, factory.__qualname__):
            _PARTS[kind][name] = factory
        else:
            raise InputError(f"the {kind} '{name}' is already defined in {taken.__module__}")
        return factory

    return add


def parts(kind: str) -> Mapping[str, Callable[..., Any]]:
    """Every registered part of a kind, by name."""
    for loader in _LOADERS:
        loader(kind)
    return _PARTS[kind]


def as_part(choice: Choice) -> Part:
    if not isinstance(choice, str | Mapping):
        raise InputError(f"expected a name, or settings such as {{'name': ...}}, got {choice!r}")
    return {"name": choice} if isinstance(choice, str) else dict(choice)


def factory_of(kind: str, name: object) -> Callable[..., Any]:
    if not isinstance(name, str) or name not in parts(kind):
        raise unknown(kind, name, parts(kind))
    return parts(kind)[name]


def is_foreign(kind: str, settings: Mapping[str, Any]) -> bool:
    """Whether a plugin defines the part."""
    return not _is_ours(factory_of(kind, settings.get("name")))


def canonical(kind: str, settings: Mapping[str, Any]) -> Part:
    """The settings of a registered part, in the types that it declares."""
    from gaugediff.conversion import as_declared  # `import gaugediff` need not wait for pydantic

    return as_declared(factory_of(kind, settings.get("name")), kind, settings)


def build(kind: str, settings: Mapping[str, Any], **context: Any) -> Any:
    """Call the part `settings["name"]` with the other settings, and the context that it asks for."""
    arguments = canonical(kind, settings)
    name = arguments.pop("name")
    return call(parts(kind)[name], f"the {kind} {name}", arguments, **context)


def arguments_for(
    signature: inspect.Signature, label: str, settings: Mapping[str, Any], context: Mapping[str, Any]
) -> dict[str, Any]:
    """The settings, and the context that the signature asks for. A wrong name gets a plain error."""
    everything = signature.parameters
    parameters = {key: p for key, p in everything.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    open_ended = any(p.kind == p.VAR_KEYWORD for p in everything.values())
    fixed = {key: value for key, value in context.items() if not isinstance(value, IfNeeded)}
    for key in settings:
        if (key not in parameters and not open_ended) or key in fixed:
            raise unknown(f"setting of {label},", key, set(parameters) - set(fixed))
    arguments = {**settings, **{key: value for key, value in fixed.items() if key in parameters}}
    for key, parameter in parameters.items():
        if key not in arguments and parameter.default is parameter.empty:
            if key not in context:
                raise InputError(f"{label} needs the setting '{key}'")
            arguments[key] = context[key].value
    return arguments


def call(factory: Callable[..., Any], label: str, settings: Mapping[str, Any], **context: Any) -> Any:
    """`factory(**settings)`, with the context that it asks for."""
    return factory(**arguments_for(inspect.signature(factory), label, settings, context))

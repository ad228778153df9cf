"""The user's own code: importing it, noticing that it was edited, and building what `_target_` names."""

import hashlib
import importlib
import importlib.util
import inspect
import pkgutil
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra.utils
from hydra.errors import InstantiationException
from torch import nn

from gaugediff.conversion import as_declared
from gaugediff.functions import ARGUMENTS, PLUGIN_PREFIX, build_function
from gaugediff.problems import InputError
from gaugediff.registry import Part

_LIBRARIES = [
    Path(__file__).parents[2],
    *(Path(sysconfig.get_path(key)) for key in ("stdlib", "purelib", "platlib")),
]
_LOADED: dict[str, dict[str, tuple[str, str]]] = {}
"""For each plugin, its modules with their files and the hashes that those had when they were imported."""


def absolute(path: str) -> str:
    """A path that still holds when a run is resumed from another folder."""
    return str(Path(path).expanduser().absolute())


def plugin_module(plugin: str) -> str:
    return PLUGIN_PREFIX + Path(plugin).stem if plugin.endswith(".py") else plugin


def file_hash(path: Path | str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]
    except FileNotFoundError:
        return "missing"


def _is_library(file: str) -> bool:
    return "site-packages" in Path(file).parts or any(Path(file).is_relative_to(home) for home in _LIBRARIES)


def _run_file(path: Path) -> str:
    """From the source itself: Python's bytecode cache misses an edit within the same second."""
    if not path.is_file():
        raise InputError(f"plugin {path}: no such file")
    module = ModuleType(plugin_module(str(path)))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except BaseException:
        del sys.modules[module.__name__]
        raise
    # `_target_` may name it by its stem, unless that is another module's name.
    known = sys.modules.get(path.stem)
    spec = None if known or "." in path.stem else importlib.util.find_spec(path.stem)
    if (known and known.__name__ == module.__name__) or (
        not known and (not spec or spec.origin == str(path))
    ):
        sys.modules[path.stem] = module
    return module.__name__


def _load(plugin: str) -> dict[str, tuple[str, str]]:
    before = set(sys.modules)
    if plugin.endswith(".py"):
        name = _run_file(Path(plugin))
    else:
        try:
            name = importlib.import_module(plugin).__name__
        except ModuleNotFoundError as error:
            raise InputError(f"plugin {plugin}: {error}; give an installed module or a .py file") from None
    files = {
        key: getattr(module, "__dict__", {}).get("__file__") for key, module in list(sys.modules.items())
    }
    return {
        key: (file, file_hash(file))
        for key, file in files.items()
        if isinstance(file, str) and Path(file).is_absolute()
        if f"{key}.".startswith(f"{name}.") or (key not in before and not _is_library(file))
    }


def load_plugins(plugins: Iterable[str]) -> dict[str, str]:
    """Import modules and files, again if they were edited. Returns a hash of each, and of what it imports."""
    hashes: dict[str, str] = {}
    for plugin in plugins:
        known = _LOADED.get(plugin, {})
        present = all(
            getattr(sys.modules.get(key), "__file__", None) == file for key, (file, _) in known.items()
        )
        if not known or not present or any(file_hash(file) != digest for file, digest in known.values()):
            for key in known:
                sys.modules.pop(key, None)
            _LOADED[plugin] = _load(plugin)
        hashes |= dict(_LOADED[plugin].values())
    return hashes


def targets(tree: Any) -> Iterator[str]:
    if isinstance(tree, Mapping) and "_target_" in tree:
        yield str(tree["_target_"])
    for branch in tree.values() if isinstance(tree, Mapping) else tree if isinstance(tree, list) else ():
        yield from targets(branch)


def _plugins_for(target: str, plugins: Iterable[str]) -> list[str]:
    """The user's module or file behind a `_target_`, unless it is a library's or among `plugins` already."""
    top = target.partition(".")[0]
    if not top.isidentifier() or any(
        Path(plugin).stem == top for plugin in plugins if plugin.endswith(".py")
    ):
        return []
    if Path(f"{top}.py").is_file() and top not in sys.stdlib_module_names:
        return [str(Path(f"{top}.py").absolute())]
    try:
        module = importlib.import_module(target.rpartition(".")[0])
    except (ImportError, ValueError):
        return []  # building it will say so
    return [] if _is_library(getattr(module, "__file__", None) or __file__) else [module.__name__]


def with_plugins(plugins: Iterable[str], config: Any) -> list[str]:
    """Load the plugins, and the user's code behind the config's targets. Returns their lasting names."""
    names = [absolute(name) if name.endswith(".py") else name for name in plugins]
    load_plugins(names)
    for target in targets(config):
        names += _plugins_for(target, names)
    load_plugins(names)
    return list(dict.fromkeys(names))


def _is_of_kind(kind: str, found: Any, settings: Mapping[str, Any]) -> bool:
    if kind == "network":
        return isinstance(found, type) and issubclass(found, nn.Module)
    if isinstance(found, type):
        return any("__call__" in vars(base) for base in found.__mro__)
    first = (
        list(inspect.signature(found).parameters)[: len(ARGUMENTS[kind])] if inspect.isfunction(found) else []
    )
    return len(first) == len(ARGUMENTS[kind]) and not settings.keys() & set(first)


def trusted_target(kind: str, stored: Mapping[str, Any], plugins: Iterable[str]) -> str | None:
    """A checkpoint's `_target_`, if one of the user's own plugins defines it, as a part of that kind."""
    home, _, name = str(stored["_target_"]).rpartition(".")
    for plugin in plugins:
        module = sys.modules[plugin_module(plugin)]
        stem = module.__name__.removeprefix(PLUGIN_PREFIX)
        if home in (stem, module.__name__) or (plugin.endswith(".py") and home == "__main__"):
            found = vars(module).get(name)
            if _is_of_kind(kind, found, stored):
                own = f"{found.__module__}.".startswith(f"{module.__name__}.")
                return f"{stem}.{name}" if own else None
    return None


def _declared(setting: str, node: Any) -> Any:
    """With the settings of each `_target_` in the types that it declares, as for a registered part."""
    if isinstance(node, list):
        return [_declared(setting, item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _declared(f"{setting}.{key}", item) for key, item in node.items()}
    try:
        inspect.signature(target := pkgutil.resolve_name(node["_target_"]))
    except Exception:  # it has no target or no signature, or building it will say what is wrong
        return node
    return as_declared(target, setting, node)


def instantiate(setting: str, node: Any, partial: bool = False) -> Any:
    """Hydra's, for the user's own config only."""
    if not any(targets(node)):
        return node
    try:
        options = {"_partial_": True} if partial else {}
        return hydra.utils.instantiate(_declared(setting, node), _convert_="all", **options)
    except InstantiationException as error:
        cause = str(error.__cause__ or error).splitlines()
        raise InputError(f"{setting}: cannot build {next(targets(node))}: {' '.join(cause[:2])}") from None


def imported(setting: str, part: Part) -> Part:
    """A part of the user's config, whose `_target_` becomes the class or function itself."""
    if "_target_" not in part:
        return part
    found = instantiate(setting, part, partial=True)
    return {"_target_": found.func, **found.keywords}


def named_observable(choice: Any) -> str | Part:
    """One of `observables`: a name, or the `name`, the `_target_` and the settings of a function."""
    if not isinstance(choice, Mapping):
        return named_observable({"_target_": choice}) if "." in str(choice) else str(choice)
    if "_target_" not in choice:
        raise InputError(f"the observable {dict(choice)} needs a _target_, such as mine.my_observable")
    return {"name": str(choice["_target_"]).rpartition(".")[2], **choice}


def imported_observables(choices: Iterable[str | Part]) -> dict[str, Any]:
    """As `gaugediff.measure` takes them."""
    found: dict[str, Any] = {}
    for choice in choices:
        if isinstance(choice, str):
            found.setdefault(choice, None)
            continue
        if found.get(name := choice["name"]) is not None:
            raise InputError(f"two observables are called {name}: write observables.<name>._target_=...")
        part = imported("observables", {key: value for key, value in choice.items() if key != "name"})
        found[name] = build_function("observable", part)
    return found

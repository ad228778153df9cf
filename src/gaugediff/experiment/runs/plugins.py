"""The user's own code: importing it, noticing that it was edited, and building what `_target_` names."""

import hashlib
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import hydra.utils
from hydra.errors import InstantiationException
from torch import nn

from gaugediff.problems import InputError
from gaugediff.storage.checkpoint import PLUGIN_PREFIX

_LIBRARIES = [
    Path(__file__).parents[2],
    *(Path(sysconfig.get_path(key)) for key in ("stdlib", "purelib", "platlib")),
]
_LOADED: dict[str, dict[str, tuple[str, str]]] = {}
"""For each plugin, its modules with their files and the hashes that those had when they were imported."""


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
    module = ModuleType(PLUGIN_PREFIX + path.stem)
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


def plugins_for(target: str, plugins: Iterable[str]) -> list[str]:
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


def trusted_target(stored: Mapping[str, Any], plugins: Iterable[str]) -> str | None:
    """A checkpoint's network class, if it is an `nn.Module` that one of the user's own plugins defines."""
    home, _, name = str(stored["_target_"]).rpartition(".")
    home = home.removeprefix(PLUGIN_PREFIX)
    for plugin in plugins:
        is_file = plugin.endswith(".py")
        if home == (Path(plugin).stem if is_file else plugin) or (is_file and home == "__main__"):
            stem = Path(plugin).stem if is_file else plugin
            module = sys.modules[PLUGIN_PREFIX + stem if is_file else plugin]
            found = vars(module).get(name)
            if isinstance(found, type) and issubclass(found, nn.Module):
                own = f"{found.__module__}.".startswith(f"{module.__name__}.")
                return f"{stem}.{name}" if own else None
    return None


def instantiate(setting: str, node: Any, partial: bool = False) -> Any:
    """Hydra's, for the user's own config only."""
    if not any(targets(node)):
        return node
    try:
        options = {"_partial_": True} if partial else {}
        return hydra.utils.instantiate(node, _convert_="all", **options)
    except InstantiationException as error:
        cause = str(error.__cause__ or error).splitlines()
        raise InputError(f"{setting}: cannot build {next(targets(node))}: {' '.join(cause[:2])}") from None

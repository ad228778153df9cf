"""The config files of a command, as a source for Hydra: ours, and those of the user's folders, which win."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gaugediff.experiment.config import limits
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.experiment.config.layers import OFF, PARTS, PRESETS, leaves, nested, spelled_out
from gaugediff.problems import InputError, unknown

_CHOOSING = (
    "optimizer._target_",
    "scheduler._target_",
    "loss._target_",
    "loss.name",
    "monitor.sampler._target_",
)
"""The settings that choose a part which has no group."""


@dataclass
class File:
    path: Path
    values: dict[str, Any]
    defaults: list[Any]
    package: str | None
    chosen: dict[str, Any] = field(default_factory=dict)
    is_layer: bool = False
    """Whether it states settings, as a preset does, or gives defaults."""
    count: int = 1
    """Of the files that its defaults lead to, with itself."""

    def overridden(self) -> list[str]:
        """The groups in entries such as `override /model: unet`."""
        keys = [str(key) for item in self.defaults if isinstance(item, dict) for key in item]
        return [key.split()[-1].lstrip("/") for key in keys if key.startswith("override ")]


class Catalogue(ConfigSource):
    """Files have Hydra's names, such as `model/unet`. Each is read once, so an edit cannot change a sweep."""

    def __init__(self, command: str, folders: Sequence[Path] = (), primary: str | None = None) -> None:
        super().__init__("gaugediff", f"{self.scheme()}://{CONF}")
        self.command, self.primary = command, command
        self.open_names = False
        """Whether an unknown option may be the name of a plugin's part."""
        self.files: dict[str, File] = {}
        self._paths: dict[str, Path] = {}
        defaults = read_yaml(CONF / f"{command}.yaml")[0]["defaults"]
        self.groups: list[str] = [name for entry in defaults if isinstance(entry, dict) for name in entry]
        for folder in (CONF, *(folder.expanduser() for folder in folders)):
            if not folder.is_dir():
                raise InputError(f"the config folder {folder} does not exist")
            deep = [path for group in (*self.groups, "hydra") for path in (folder / group).rglob("*.yaml")]
            for path in {*folder.glob("*.yaml"), *folder.glob("*/*.yaml"), *deep}:
                name = path.relative_to(folder).as_posix().removesuffix(".yaml")
                self._paths[name] = path if "/" in name else self._paths.get(name, path)
        if primary not in (None, command) or (folders and primary):
            name = primary if str(primary).endswith((".yaml", ".yml")) else f"{primary}.yaml"
            found = [path for x in (*reversed(folders), CONF, Path()) if (path := x / str(name)).is_file()]
            if not found:
                raise InputError(f"--config-name {name}: no such file here, in --config-dir or --config-path")
            self.primary = self._add("", found[0])
        self.file(self.primary)

    def _add(self, group: str, path: Path) -> str:
        """The name of a file that the user gave by its path."""
        stem = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in path.stem)
        name = f"_{stem}_{hashlib.sha256(bytes(path.absolute())).hexdigest()[:8]}"
        self._paths[f"{group}/{name}".lstrip("/")] = path
        return name

    def file(self, name: str, above: tuple[str, ...] = ()) -> File:
        """It and all that its defaults name must be readable, and must come to an end."""
        if name in self.files:
            return self.files[name]
        path, group = self._paths[name], name.rpartition("/")[0]
        if name in above:
            raise InputError(f"{path} includes itself, by way of defaults")
        if len(above) >= limits.DEPTH:
            raise InputError(f"the defaults that lead to {path} are nested over {limits.DEPTH} deep")
        values, package = read_yaml(path)
        file = File(path.absolute(), values, values.pop("defaults", None) or [], package)
        if not isinstance(file.defaults, list) or not all(isinstance(x, str | dict) for x in file.defaults):
            raise InputError(f"{path}: defaults must be a list, as in '- override /model: unet'")
        if not isinstance(values.get("hydra", {}), dict):
            raise InputError(f"{path}: hydra holds settings, as in hydra.run.dir")
        if is_own_primary := name == self.primary != self.command:
            _build_on(file, self.command)
        named = [other for item in file.defaults for other in _named(group, item)]
        if "action/None" in named:  # it would be Wilson's
            raise InputError(
                f"{path}: action cannot be null: choose from {', '.join(self.options('action'))}"
            )
        file.count += sum(self.file(other, (*above, name)).count for other in named if other in self._paths)
        if file.count > limits.ITEMS:
            raise InputError(f"the defaults of {path} name over {limits.ITEMS} files")
        is_ours = path == CONF / f"{name}.yaml"
        file.is_layer = group in PRESETS or not (is_ours or group.partition("/")[0] in self.groups)
        if is_own_primary or (group in PRESETS and package in (None, "_global_")):
            self._as_typed(file)
        return self.files.setdefault(name, file)

    def _as_typed(self, file: File) -> None:
        """A preset means what its settings would mean on the command line."""
        values = file.values
        self.open_names |= bool(values.get("plugins"))
        if values.get("command") in ("train", "sample"):  # a run's own config.yaml
            values = {key: value for key, value in values.items() if key not in ("command", "id")}
        if "runtime" in values.get("hydra", {}):  # a dump of a past job's
            del values["hydra"]
        values, file.chosen = self.choices_in(values)
        file.values, file.package = nested(values), "_global_"
        choices = [{f"override /{group}": x} for group, x in file.chosen.items() if group in self.groups]
        place = len(file.defaults) - len(file.overridden())
        file.defaults[place:place] = choices  # Hydra heeds the first override of a group

    def choices_in(self, stated: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The plain settings, and the `chosen` of a `Layer`."""
        values, chosen = spelled_out(stated), dict[str, Any]()
        dotted = dict(leaves(values))
        for group in (group for group in self.groups if group not in PRESETS):
            value = values.get(group, {})
            if isinstance(value, list):
                chosen[group] = [self.option(group, str(word)) for word in values.pop(group)]
            elif not isinstance(value, dict) and (value is not None or group in OFF):
                name = self.option(group, "null" if values.pop(group) is None else str(value))
                chosen[group] = name if self.is_config(f"{group}/{name}") else None
                if chosen[group] is None:
                    values[group if group == "group" else f"{group}.name"] = name
            elif group == "data" and dotted.get("data.path") is not None:
                chosen[group] = "files"
            elif group in PARTS and f"{group}._target_" in dotted:
                chosen[group] = None
            elif group in PARTS and (key := f"{group}.name") in dotted:
                chosen[group] = dotted[key] if dotted[key] in self.options(group) else None
        return values, chosen | {key.rpartition(".")[0]: None for key in _CHOOSING if key in dotted}

    def replaced_by(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """The parts that start anew, with their options. The trainer keeps what its option does not set."""
        parts = dict(chosen)
        if isinstance(option := parts.pop("trainer", None), str):
            file = self.file(f"trainer/{option}")
            parts |= {key: option for key, _ in leaves(file.values, "" if file.package else "trainer.")}
        return parts

    def digests(self) -> dict[str, str]:
        """A hash of the settings in each preset and option that has been read."""
        return {
            f"the config {file.path}": hashlib.sha256(
                repr([file.values, file.defaults]).encode()
            ).hexdigest()[:16]
            for file in self.files.values()
            if file.path.parent != CONF
        }

    def options(self, group: str) -> list[str]:
        names = (name.rpartition("/") for name in self._paths)
        return sorted(name for home, _, name in names if home == group and not name.startswith("_"))

    def option(self, group: str, word: str) -> str:
        """Hydra's name for an option as the user wrote it: in any case, or as a file."""
        name, known = word.removesuffix(".yaml"), self.options(group)
        if word == "null":
            if group not in OFF:
                raise InputError(f"{group} cannot be left out: choose from {', '.join(known)}")
            return OFF[group]
        if word.lower().endswith((".yaml", ".yml")) and (name not in known or Path(word).is_file()):
            name = self._add(group, Path(word).expanduser())
        for spelling in (name, name.lower()):
            if self.is_config(f"{group}/{spelling}"):
                self.file(f"{group}/{spelling}")
                return spelling
        if group == "group":
            from gaugediff.fields.group import Group  # importing torch would slow down tab completion

            return Group.parse(word).name
        if self.open_names and group in PARTS and group not in ("logger", "fermions"):
            return word
        raise unknown(group, word, known)

    # What Hydra asks of a source.

    @staticmethod
    def scheme() -> str:
        return "gaugediff"

    def available(self) -> bool:
        return True

    def is_config(self, config_path: str) -> bool:
        return name_of(config_path) in self._paths

    def is_group(self, config_path: str) -> bool:
        return bool(self._within(config_path))

    def _within(self, group: str) -> set[str]:
        start = f"{group.strip('/')}/".lstrip("/")
        return {name.removeprefix(start).split("/")[0] for name in self._paths if name.startswith(start)}

    def load_config(self, config_path: str) -> ConfigResult:
        file = self.file(name_of(config_path))
        try:
            config = OmegaConf.create({"defaults": file.defaults, **file.values})
        except OmegaConfBaseException as error:
            raise InputError(f"{file.path}: {str(error).splitlines()[0]}") from None
        return ConfigResult(str(file.path), self.full_path(), config, {"package": file.package})

    def list(self, config_path: str, results_filter: Any) -> Any:
        found: Any = []
        for name in self._within(config_path):
            self._list_add_result(found, f"{config_path}/{name}", name, results_filter)
        return sorted(set(found))


def name_of(config_path: str) -> str:
    return config_path.strip("/").removesuffix(".yaml")


def _build_on(file: File, command: str) -> None:
    """For Hydra's --config-name. A file that includes no others builds on the command's."""
    included = len(file.defaults) - len(file.overridden())
    if "_self_" not in file.defaults:
        file.defaults.insert(included, "_self_")
    if len(file.defaults) - len(file.overridden()) == 1:
        file.defaults.insert(0, command)


def _named(group: str, item: Any) -> list[str]:
    """The files that an entry names, in the defaults of a file of `group`."""
    places = [item] if isinstance(item, str) else []
    for key, options in item.items() if isinstance(item, dict) else ():
        home = str(key).rpartition(" ")[2].partition("@")[0]
        places += [f"{home}/{option}" for option in (options if isinstance(options, list) else [options])]
    return [name_of((x if x.startswith("/") else f"{group}/{x}").partition("@")[0]) for x in places]

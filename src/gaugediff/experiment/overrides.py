"""The command line as people type it, made into overrides that Hydra accepts."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from gaugediff.experiment.extras import require_extra
from gaugediff.experiment.schema import SCHEMAS, Common, keys, parse
from gaugediff.fields.group import SU
from gaugediff.problems import InputError, unknown

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
"""In the package when that came from a wheel, and else in the checkout."""

_PATHS = ("out", "cache", "checkpoint", "data.path", "hydra.run.dir", "hydra.sweep.dir")
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_PRESETS = ("experiment", "sweep")
_EXTRAS = {"sweep=optuna": "optuna", "hydra/sweeper=optuna": "optuna", "hydra/launcher=s": "slurm"}


def quoted(text: object) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def groups_of(command: str) -> list[str]:
    defaults = yaml.safe_load((CONF / f"{command}.yaml").read_text(encoding="utf-8"))["defaults"]
    return [name for entry in defaults if isinstance(entry, dict) for name in entry]


def options_of(group: str) -> list[str]:
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


def _store_file(group: str, path: Path) -> str:
    """Make a user's file an option of a group. Hydra itself would miss a header behind a byte-order mark."""
    data = path.expanduser().read_bytes()
    try:
        text = data.decode("utf-16" if data.startswith(_MARKS[1:]) else "utf-8-sig")
        text = re.sub("\r\n?", "\n", text)
        if not isinstance(yaml.safe_load(text), dict):
            raise InputError(f"{path} must hold settings, as in 'beta: 6.0'")
        node = OmegaConf.create(text)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    except yaml.YAMLError as error:
        raise InputError(
            f"{path} is not valid YAML: {error}".replace('in "<unicode string>", ', "")
        ) from None
    header = re.search(r"^#\s*@package\s+(\S+)", text, re.MULTILINE)
    package = header[1] if header else "_global_" if group in _PRESETS else None
    name = re.sub(r"\W", "_", f"file {path.with_suffix('')}", flags=re.ASCII)
    if group == "experiment":
        node = OmegaConf.create(_with_choices(OmegaConf.to_container(node)))
    ConfigStore.instance().store(name, node, group, package)
    return name


def _with_choices(preset: Any) -> Any:
    """Read `model: unet` and `model: {name: unet}` as choosing that option, as the command line does."""
    entries = preset.pop("defaults", None) or []
    if not isinstance(entries, list):
        raise InputError("defaults must be a list, with entries such as '- override /model: unet'")
    for group in [group for group in groups_of("train") if group in preset and group not in _PRESETS]:
        value = preset[group]
        if not isinstance(value, dict):
            entries.append({f"override /{group}": _option(group, str(preset.pop(group)))})
        elif "name" in value:
            entries.append(
                {f"override /{group}": value["name"] if value["name"] in options_of(group) else None}
            )
    return preset | {"defaults": entries}


def _option(group: str, word: str) -> str:
    if word == "null":
        return word
    if word.lower().endswith((".yaml", ".yml")) and ("/" in word or not (CONF / group / word).exists()):
        return _store_file(group, Path(word))
    name, known = word.removesuffix(".yaml"), options_of(group)
    name = name if name in known else name.lower()
    if group == "group":
        name = SU.parse(word).name
        if name not in known:
            ConfigStore.instance().store(name, {"group": name}, group, "_global_")
    elif name not in known:
        raise unknown(group, word, known)
    elif (path := CONF / group / f"{name}.yaml").read_bytes().startswith(_MARKS):
        return _store_file(group, path)
    return name


def from_folder(folder: Path, arguments: Sequence[str]) -> list[str]:
    """Hydra's --config-dir: `model=mine` becomes `model=<folder>/model/mine.yaml` if that exists."""
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder}: no such folder")
    changed = []
    for argument in arguments:
        key, _, value = argument.lstrip("+").partition("=")
        files = {word: folder / key / f"{word}.yaml" for word in _words(value)}
        words = [str(file) if file.is_file() else word for word, file in files.items()]
        changed.append(argument if words == list(files) else f"{key}={','.join(words)}")
    return changed


def _words(value: str) -> list[str]:
    return [word.strip().strip("'\"") for word in value.split(",")]


def _spell(key: str, value: str, groups: Sequence[str], multirun: bool) -> str:
    if key in groups:
        words = _words(
            value.removeprefix("choice(").removesuffix(")") if value.startswith("choice(") else value
        )
        names = [_option(key, word) for word in words]
        return ",".join(quoted(name) if name.isdecimal() else name for name in names)
    if value[:1] in "'\"" or value == "null":
        return value
    if key == "plugins":
        return f"[{','.join(quoted(word) for word in _words(value.strip('[]')) if word)}]"
    if key == "observables":
        return f"[{value.strip('[]')}]"
    if key in ("checkpoint", "data.path") and multirun:
        return ",".join(map(quoted, _words(value)))
    if key in _PATHS or not value.isascii() or (key == "lattice" and not multirun):
        return quoted(value)
    return value


def translate(command: str, arguments: Sequence[str], multirun: bool = False) -> list[str]:
    """Quote paths, settle the spelling of options, load the user's files, and refuse unknown names."""
    groups, known = groups_of(command), keys(SCHEMAS[command])
    overrides = []
    for argument in arguments:
        match = re.fullmatch(r"([+~]*)([^=]+)=(.*)", argument, re.DOTALL)
        if match is None or not match[3]:
            raise InputError(f"'{argument}' is not a setting: write name=value, without spaces around '='")
        sign, key, value = match.groups()
        for start, extra in _EXTRAS.items():
            if f"{key}={value}".startswith(start):
                require_extra(extra)
        if key in groups:
            sign = ""
        elif any(key.startswith(part) for part in known if part.endswith(".")):
            sign = sign or "++"  # the part itself knows its settings, also those that its file leaves out
        elif key not in known and not key.startswith(("hydra.", "hydra/")):
            raise unknown("setting", key, {name for name in [*known, *groups] if not name.endswith(".")})
        overrides.append(f"{sign}{key}={_spell(key, value, groups, multirun)}")
    given = {override.lstrip("+").partition("=")[0] for override in overrides}
    if {"steps", "epochs"} <= given and "epochs=null" not in overrides:
        raise InputError("give either steps or epochs, not both")
    if "steps" in given:
        overrides.append("epochs=null")
    if "data.path" in given and "data" not in given:
        overrides.append("data=files")
    if "dimension='0'" in overrides and "model" in groups and not given & {"model", "experiment"}:
        overrides.append("model=mlp")  # the default network needs a lattice
    return overrides


def composed(command: str, overrides: Sequence[str]) -> DictConfig:
    """The config for translated overrides, with Hydra's own node."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(command, list(overrides), return_hydra_config=True)


def settings_from(command: str, config: DictConfig, context: Any) -> Common:
    """Typed settings from a composed config and Hydra's node.

    Hydra lets a preset's plain values beat an option that was typed, so that `sampler=exact` would get
    the steps of the preset's ODE. Here the typed option starts from its own file.
    """
    plain: Any = OmegaConf.to_container(config)
    plain.pop("hydra", None)
    typed = [override.lstrip("+").partition("=")[0] for override in context.overrides.task]
    preset = context.runtime.choices.get("experiment")
    for group in typed:
        choice = context.runtime.choices.get(group)
        if choice and group in ("group", "dimension"):
            plain[group] = _option_values(group, choice)[group]
        elif choice and preset and f"{group}." in keys(SCHEMAS[command]):
            adjusted = {key: value for key, value in plain[group].items() if f"{group}.{key}" in typed}
            plain[group] = _option_values(group, choice) | adjusted
    return parse(SCHEMAS[command], plain)


def _option_values(group: str, name: str) -> Any:
    path = CONF / group / f"{name}.yaml"
    node = OmegaConf.load(path) if path.exists() else ConfigStore.instance().load(f"{group}/{name}.yaml").node
    return OmegaConf.to_container(node)


def settings_for(command: str, arguments: Sequence[str]) -> Any:
    """The settings that `gaugediff <command> <arguments>` would run with."""
    config = composed(command, translate(command, arguments))
    return settings_from(command, config, config.hydra)

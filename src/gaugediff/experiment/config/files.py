"""YAML files, read so that a value means what it means on the command line."""

import codecs
import re
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from gaugediff.experiment.config import limits
from gaugediff.problems import InputError, shortened
from gaugediff.values import plain

_PACKAGE = Path(__file__).parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
"""In the package when that came from a wheel, and else in the checkout."""

PATHS = {"out", "cache", "checkpoint", "init", "reference", "report"}
PATHS |= {"data.path", "hydra.run.dir", "hydra.sweep.dir"}
"""The settings that name files, where 5.90 is not the number 5.9."""
_TAG = "tag:yaml.org,2002:"
_DIGITS = "[0-9](?:_?[0-9])*"
_NUMBERS = {
    "int": "[-+]?(?:0|[1-9](?:_?[0-9])*|0x[0-9a-fA-F]+)",
    "float": rf"[-+]?(?:(?:{_DIGITS}\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_DIGITS}[eE][-+]?[0-9]+"
    r"|\.(?:inf|Inf|INF|nan|NaN|NAN))",
}


class _Refused(Exception):
    """Valid YAML that holds no valid settings."""

    def __init__(self, place: Any, fault: str) -> None:
        super().__init__(f"line {place.start_mark.line + 1}: {fault}")


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 010 as 8, 1:30 as 90 and 1e-3 as text."""

    count = 0

    def check(self, node: Any, name: str = "", above: tuple[Any, ...] = ()) -> None:
        """Refuse a value that is left empty or is beyond the limits, before aliases multiply."""
        self.count += 1
        kind, path = node.tag.removeprefix(_TAG), (*above, *[node] * (1 + name.count(".")))
        if node in above:
            raise _Refused(node, "an alias stands for what holds it")
        if len(path) > limits.DEPTH:
            raise _Refused(node, f"the settings are nested over {limits.DEPTH} deep")
        if self.count > limits.VALUES:
            raise _Refused(node, f"with its aliases written out, the file has over {limits.VALUES} values")
        if above and (fault := _fault_of(node, kind)):
            raise _Refused(node, f"{shortened(name) or 'an entry'} {fault}")
        if kind in _NUMBERS and any(name in (x, x.rpartition(".")[2]) for x in PATHS):
            node.tag = f"{_TAG}str"
        names = set[str]()
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            self.check(key, "", path)
            if str(key.value) in names:
                raise _Refused(key, f"duplicate key {key.value}")
            names.add(str(key.value))
            self.count -= 1  # keys are no values
            self.check(value, str(key.value), path)
        for item in node.value if isinstance(node, yaml.SequenceNode) else ():
            self.check(item, "", path)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError):  # as for `!!int x`
            raise _Refused(
                node, f"{shortened(str(node.value))} is no {node.tag.removeprefix(_TAG)}"
            ) from None


_Loader.yaml_implicit_resolvers = {
    first: [
        (tag, rule) for tag, rule in rules if tag.removeprefix(_TAG) not in (*_NUMBERS, "timestamp", "value")
    ]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _kind, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"{_pattern}$"), list("-+0123456789."))


def _fault_of(node: Any, kind: str) -> str | None:
    if kind in ("binary", "timestamp", "set", "omap", "pairs"):
        return f"is a !!{kind}, which no setting takes"
    if kind == "null" and not node.value:
        return "is empty: give it a value, or take it out"
    if kind == "seq" and len(node.value) > limits.ITEMS:
        return f"has over {limits.ITEMS} items"
    return limits.fault_of_text(node.value) if isinstance(node.value, str) else None


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """The jobs of one process read the same files."""
    loader = _Loader(text)
    if (root := loader.get_single_node()) is not None:
        loader.check(root)
        return loader.construct_document(root)
    return None


def read_yaml(path: Path) -> tuple[dict[str, Any], str | None]:
    """The settings in a file, and the package that its header names."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
        if len(data) > limits.FILE_BYTES:
            raise InputError(f"{path} has over {limits.FILE_BYTES} bytes, which is too much for settings")
        text = data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
        text = re.sub("\r\n?", "\n", text)
        content = plain(_parsed(text))  # a copy, in which aliases share nothing
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except _Refused as error:
        raise InputError(f"{path}, {error}") from None
    except RecursionError:
        raise InputError(f"{path}: the settings are nested over {limits.DEPTH} deep") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text: save it as UTF-8") from None
    except yaml.YAMLError as error:
        raise InputError(
            f"{path} is not valid YAML: {error}".replace('in "<unicode string>", ', "")
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold settings, as in 'beta: 6.0'")
    header = re.search(r"^#\s*@package\s+(\S+)", text, re.MULTILINE)
    return content, header[1] if header else None


def print_yaml(content: Any) -> None:
    """Where the output is not UTF-8, other characters become YAML's escapes, which read back the same."""
    text = OmegaConf.to_yaml(content)
    if not text.isascii() and codecs.lookup(sys.stdout.encoding or "ascii").name != "utf-8":
        text = yaml.safe_dump(yaml.load(text, _Loader), sort_keys=False)
    print(text)

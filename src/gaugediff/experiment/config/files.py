"""YAML files, read so that a value means what it means on the command line."""

import codecs
import copy
import re
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from gaugediff.experiment.config import limits
from gaugediff.problems import InputError

_PACKAGE = Path(__file__).parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
"""In the package when that came from a wheel, and else in the checkout."""

PATHS = (
    "out",
    "cache",
    "checkpoint",
    "init",
    "reference",
    "report",
    "data.path",
    "hydra.run.dir",
    "hydra.sweep.dir",
)
_TAG = "tag:yaml.org,2002:"
_DIGITS = "[0-9](?:_?[0-9])*"
_NUMBERS = {
    "int": "[-+]?(?:0|[1-9](?:_?[0-9])*|0x[0-9a-fA-F]+)",
    "float": rf"[-+]?(?:(?:{_DIGITS}\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_DIGITS}[eE][-+]?[0-9]+"
    r"|\.(?:inf|Inf|INF|nan|NaN|NAN))",
}


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 010 as 8, 1:30 as 90 and 1e-3 as text, and would make the folder 5.90 into 5.9."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = set[str]()
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            if str(key.value) in names:
                raise yaml.MarkedYAMLError(problem=f"duplicate key {key.value}", problem_mark=key.start_mark)
            names.add(str(key.value))
            is_path = any(path.rpartition(".")[2] == key.value for path in PATHS)
            if is_path and value.tag in (f"{_TAG}int", f"{_TAG}float"):
                value.tag = f"{_TAG}str"
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [
        (tag, rule) for tag, rule in rules if tag.removeprefix(_TAG) not in (*_NUMBERS, "timestamp", "value")
    ]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _kind, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"{_pattern}$"), list("-+0123456789."))


class _Refused(Exception):
    """Valid YAML that holds no valid settings."""

    def __init__(self, mark: Any, fault: str) -> None:
        super().__init__(f"line {mark.line + 1}: {fault}")


class _CheckingLoader(_Loader):
    """Stops at the first value that is left empty or is beyond the limits, and before aliases multiply."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.count, self.depth, self.deepest = 0, 0, 0
        self.sizes: dict[yaml.Node, tuple[int, int]] = {}
        """The values and the levels of each finished node, which an alias brings along."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        event, count, depth, deepest = self.peek_event(), self.count, self.depth, self.deepest
        name = index.value if isinstance(index, yaml.ScalarNode) else None
        self.depth = self.deepest = depth + 1 + (name or "").count(".")
        self.count += parent is None or index is not None  # keys are no values
        self._require_room(event.start_mark, index)
        node = super().compose_node(parent, index)
        if isinstance(event, yaml.AliasEvent):
            if node not in self.sizes:
                raise _Refused(event.start_mark, f"the alias *{event.anchor} stands for what holds it")
            self.count, self.deepest = count + self.sizes[node][0], self.depth + self.sizes[node][1]
            self._require_room(event.start_mark, index)
        else:
            self.sizes[node] = self.count - count, self.deepest - self.depth
            if parent is not None and (fault := _fault_of(node)):
                subject = limits.shortened(name) if name else "an entry"
                raise _Refused(event.start_mark, f"{subject} {fault}")
        self.depth, self.deepest = depth, max(deepest, self.deepest)
        return node

    def _require_room(self, mark: Any, index: Any) -> None:
        if self.deepest > limits.DEPTH:
            raise _Refused(mark, f"the settings are nested over {limits.DEPTH} deep")
        if isinstance(index, int) and index >= limits.ITEMS:
            raise _Refused(mark, f"a list has over {limits.ITEMS} items")
        if self.count > limits.VALUES:
            raise _Refused(mark, f"with its aliases written out, the file has over {limits.VALUES} values")

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError):  # as for `!!int x`
            kind = node.tag.removeprefix(_TAG)
            raise _Refused(node.start_mark, f"{limits.shortened(str(node.value))} is no {kind}") from None


def _fault_of(node: Any) -> str | None:
    if (kind := node.tag.removeprefix(_TAG)) in ("binary", "timestamp", "set", "omap", "pairs"):
        return f"is a !!{kind}, which no setting takes"
    if not isinstance(node, yaml.ScalarNode):
        return None
    if kind == "null" and not node.value:
        return "is empty: give it a value, or take it out"
    return limits.fault_of_text(node.value)


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """The jobs of one process read the same files."""
    return yaml.load(text, _CheckingLoader)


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
        content = copy.deepcopy(_parsed(text))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except _Refused as error:
        raise InputError(f"{path}, {error}") from None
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

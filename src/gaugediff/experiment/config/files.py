"""YAML files, read so that a value means what it means on the command line."""

import codecs
import re
import sys
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from gaugediff.problems import InputError

_PACKAGE = Path(__file__).parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
"""In the package when that came from a wheel, and else in the checkout."""

PATHS = ("out", "cache", "checkpoint", "init", "reference", "data.path", "hydra.run.dir", "hydra.sweep.dir")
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
        names = [key.value for key, _ in node.value]
        for key, value in node.value:
            if names.count(key.value) > 1:
                raise yaml.MarkedYAMLError(problem=f"duplicate key {key.value}", problem_mark=key.start_mark)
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


def read_yaml(path: Path) -> tuple[dict[str, Any], str | None]:
    """The settings in a file, and the package that its header names."""
    try:
        data = path.read_bytes()
        text = data.decode(
            "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
        text = re.sub("\r\n?", "\n", text)
        content = yaml.load(text, _Loader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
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

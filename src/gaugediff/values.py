"""Python's own values, from the other forms in which users give them. It imports neither NumPy nor torch."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

_TRUTH = dict.fromkeys(("true", "yes", "y", "on"), True) | dict.fromkeys(("false", "no", "n", "off"), False)


def is_array(value: object) -> bool:
    """Whether it is an array or a scalar of NumPy, or a tensor."""
    return hasattr(value, "ndim") and hasattr(value, "tolist") and not isinstance(value, type)


def scalar(value: Any) -> Any:
    """What an array without axes holds. Else `value` itself."""
    return value.tolist() if is_array(value) and value.ndim == 0 else value


def plain(value: Any) -> Any:
    """With lists for all arrays and sequences, dicts for mappings, and text for paths."""
    value = value.tolist() if is_array(value) else value
    if isinstance(value, Mapping):
        return {scalar(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return list(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def throughout(convert: Callable[[Any], Any], tree: Any) -> Any:
    """A copy with its keys and leaves converted. Lists, tuples and dicts keep their types."""
    if isinstance(tree, dict):
        other = copy.copy(tree)
        other.clear()
        for key, item in tree.items():
            other[convert(key)] = throughout(convert, item)
        return other
    if type(tree) in (list, tuple):
        return type(tree)(throughout(convert, item) for item in tree)
    return convert(tree)


def spelled_number(value: Any) -> Any:
    """The number that a text spells, as it would be read without its quotes. Else `value` itself."""
    if isinstance(value, str):
        with suppress(ValueError):
            return int(value, 16 if "0x" in value else 10)
        with suppress(ValueError):
            return float(value)
    return value


def spelled_truth(value: Any) -> Any:
    """The truth value that a word spells. Else `value` itself."""
    return _TRUTH.get(value.strip().lower(), value) if isinstance(value, str) else value

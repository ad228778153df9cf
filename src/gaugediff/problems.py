"""How the package tells its user that something is wrong."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from itertools import pairwise

from gaugediff.values import plain, scalar, spelled_number


class InputError(ValueError):
    """A fault the user can mend. The commands print it as one line, without a traceback."""


class Diverged(ArithmeticError):
    """Training or sampling gave numbers that are not finite."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match if there is one."""
    options = sorted(known)
    close = difflib.get_close_matches(str(name), options, n=1)
    hint = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(options) or 'nothing'}"
    return InputError(f"unknown {what} '{name}': {hint}")


def shortened(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:57]}..."


def null_setting(name: str) -> InputError:
    return InputError(f"{name} cannot be null: give it a value, or leave it out")


def require_count(name: str, value: object, least: int = 1) -> int:
    """`value`, if it is a whole number of at least `least`."""
    value = scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def require_finite(name: str, value: object) -> float:
    value = scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def require_positive(name: str, value: object, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive."""
    if (number := require_finite(name, value)) < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, got {value!r}")
    return number


def whole_number(value: object) -> object:
    """An int for `1e2` or "010", which YAML and Hydra leave as a float or as text. Else `value` itself."""
    number = spelled_number(value)
    if isinstance(number, float) and number.is_integer() and abs(number) <= 2**53:
        return int(number)
    return number if isinstance(number, int) else value


def require_times(name: str, times: object) -> tuple[float, ...]:
    """`times` as a tuple, if they rise between 0 and 1."""
    values = plain(times)
    listed = isinstance(values, Sequence) and all(isinstance(value, numbers.Real) for value in values)
    if not listed or not all(a < b for a, b in pairwise([0, *values, 1])):
        raise InputError(f"{name} must be a list of rising times between 0 and 1, got {values!r}")
    return tuple(map(float, values))

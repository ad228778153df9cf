"""How the package tells its user that something is wrong."""

import difflib
import math
from collections.abc import Iterable


class InputError(ValueError):
    """A fault the user can mend. The commands print it as one line, without a traceback."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match if there is one."""
    options = sorted(known)
    close = difflib.get_close_matches(str(name), options, n=1)
    hint = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(options) or 'nothing'}"
    return InputError(f"unknown {what} '{name}': {hint}")


def require_count(name: str, value: object, least: int = 1) -> int:
    """`value`, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return value


def require_positive(name: str, value: object, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    if value < 0 or (value == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, got {value!r}")
    return float(value)

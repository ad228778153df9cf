"""Tables and numbers as the docs show them. A pair of numbers is a value with its standard error."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gaugediff.analysis.tables import MISSING, with_error


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def digits(value: float | None, count: int = 2) -> str:
    """Significant digits without an exponent: 1400, not 1.4e+03."""
    if value is None:
        return MISSING
    return np.format_float_positional(float(value), count, unique=False, fractional=False, trim="-")


def floats(pair: Sequence[float | None]) -> list[float]:
    """JSON has null for NaN."""
    return [math.nan if x is None else x for x in pair]


def cell(value: Any) -> str:
    if isinstance(value, list):
        return with_error(*floats(value))
    return digits(value, 6) if isinstance(value, float | None) else str(value)


def shown(found: Any) -> str:
    """What a part has found: rows become a table, with a column for each key."""
    if not isinstance(found, list):
        return found if isinstance(found, str) else json.dumps(found, indent=1) + "\n"
    keys = list(dict.fromkeys(key for row in found for key in row))
    return table(keys, ([cell(row.get(key)) for key in keys] for row in found))

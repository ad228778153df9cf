"""Numbers and tables as text, and plain data for JSON."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MISSING = "-"
TEXT_WIDTH = 100
"""Where sentences wrap in a terminal."""


def number(value: float | None, form: str = ".3g", missing: str = MISSING) -> str:
    """`value` in a format, or a dash if it is unknown."""
    if value is None or math.isnan(value):
        return missing
    return f"{value:.0f}" if form == ".3g" and 999.5 <= abs(value) < 1e9 else format(value, form)


def with_error(value: float, error: float) -> str:
    """0.42253(17): two digits of the error, in units of the last digit."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value, ".7g")
    decimals = 1 - int(f"{error:.1e}".split("e")[1])
    if decimals > 12:
        return f"{value:.8g} ± {error:.1e}"
    if decimals <= 1:
        return f"{value:.{max(decimals, 0)}f}({error:.{max(decimals, 0)}f})"
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"


def plus_minus(value: float, error: float) -> str:
    """0.09 ± 0.03, for a sentence: two decimals, or as many as the error's first digit needs."""
    if not (math.isfinite(error) and error > 0):
        return f"{value:.2f}"
    decimals = max(2, -int(f"{error:.0e}".split("e")[1]))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def milliseconds(seconds: float) -> str:
    """To two digits and without an exponent: 1400, not 1.4e+03."""
    return np.format_float_positional(1e3 * seconds, precision=2, unique=False, fractional=False, trim="-")


def listed(words: Sequence[str], most: int = 6) -> str:
    """`a, b and c`. A long list ends in the number of those that are left out."""
    *first, last = words if len(words) <= most else [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f"{', '.join(first)} and {last}" if first else last


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Rows in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """The same for a notebook."""
    lines = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    ]
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN or infinity: those become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat

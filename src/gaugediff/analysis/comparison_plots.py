"""The figures of the comparison page. Runs come in the order of their rank, and the first is red."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from gaugediff.analysis.plots import BLUE, GREEN, PURPLE, RED, add_legend, panels, zoom_on_end

_COLOURS = (RED, BLUE, GREEN, PURPLE, "#e69f00", "#56b4e9", "#000000", "#8c6d31")
_MOST_NAMES = 24
_MOST_PANELS = 15


@dataclass(frozen=True)
class Point:
    """One run. `validation` is its steps and their val/loss."""

    name: str
    theory: str
    status: str
    settings: dict[str, Any]
    numbers: dict[str, float | None]
    validation: tuple[list[float], list[float]]


def _mark(panel: Axes, runs: Sequence[Point], run: Point, x: float, y: float) -> None:
    error = min(run.numbers["worst_bias_error"] or 0, 0.9 * y)
    panel.errorbar(x, y, error, fmt="o", ms=5, lw=0.8, color=RED if run is runs[0] else BLUE)
    if len(runs) <= _MOST_NAMES or run is runs[0]:
        style = {"fontsize": 9, "parse_math": False, "textcoords": "offset points"}
        panel.annotate(run.name[-12:], (x, y), xytext=(5, 3), **style)  # type: ignore[arg-type]


def _plain_logarithms(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(
        MaxNLocator(4) if high < 4 * low else LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5))
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def cost_figure(runs: Sequence[Point]) -> Figure | None:
    """The worst bias against staple sums and against seconds."""
    figure, axes = panels(["", ""], "", width=4.0)
    for panel, unit, label in zip(axes, ("staples", "seconds"), ("staple sums", "seconds"), strict=True):
        for run in runs:
            cost, bias = run.numbers[unit], run.numbers["worst_bias"]
            if cost and bias and run.status != "untrusted":
                _mark(panel, runs, run, cost, bias)
        if panel.lines:
            panel.set(xscale="log", yscale="log", xlabel=f"{label} a sample", ylabel="worst bias / sigma")
            panel.margins(0.12)
            _plain_logarithms(panel.xaxis)
            _plain_logarithms(panel.yaxis)
        else:
            panel.remove()
    return figure if figure.axes else None


def settings_figure(runs: Sequence[Point], swept: Sequence[str]) -> Figure | None:
    """The objective against each swept setting."""
    ranked = [run for run in runs if run.numbers["objective"]]
    keys = [key for key in swept if any(run.settings.get(key) is not None for run in ranked)][:_MOST_PANELS]
    if not keys:
        return None
    figure, axes = panels([key.removesuffix(".name") for key in keys], "", width=3.4)
    for panel, key in zip(axes, keys, strict=True):
        given = [run for run in ranked if run.settings.get(key) is not None]
        values = [run.settings[key] for run in given]
        if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
            places, logarithmic = values, 0 < 20 * min(values) <= max(values)
        else:
            names = sorted(set(map(str, values)))
            places, logarithmic = [names.index(str(value)) for value in values], False
            tilt = 30 if sum(len(name[-16:]) for name in names) > 24 else 0
            panel.set_xticks(
                range(len(names)), [name[-16:] for name in names], parse_math=False, rotation=tilt
            )
        for run, place in zip(given, places, strict=True):
            _mark(panel, runs, run, place, run.numbers["objective"] or 0)
        panel.set(yscale="log", ylabel="objective", **({"xscale": "log"} if logarithmic else {}))
        panel.margins(0.15)
        for axis in (panel.yaxis, panel.xaxis)[: 1 + logarithmic]:
            _plain_logarithms(axis)
    return figure


def validation_figure(runs: Sequence[Point], descriptions: Sequence[str]) -> Figure | None:
    """val/loss against the step, with one panel for each theory. The best few runs have colours."""
    shown = [(run, text) for run, text in zip(runs, descriptions, strict=True) if run.validation[0]]
    theories = list(dict.fromkeys(run.theory for run, _ in shown))[:_MOST_PANELS]
    if not theories:
        return None
    figure, axes = panels(theories, "step", width=4.0)
    for place, (run, text) in enumerate(shown):
        style: dict[str, Any] = {"color": "0.75", "zorder": 1}
        if place < len(_COLOURS):
            label = f"run {run.name}: {text}" if text else f"run {run.name}"
            style = {"color": _COLOURS[place], "label": label if len(label) < 46 else f"{label[:44]}…"}
        if run.theory in theories:
            axes[theories.index(run.theory)].plot(*run.validation, ".-", ms=3, lw=1, **style)
    for panel in axes:
        panel.set_ylabel("val/loss in nats")
        zoom_on_end(panel, [np.asarray(line.get_ydata(), dtype=float) for line in panel.lines])
    add_legend(figure, columns=1)
    figure.set_figheight(figure.get_figheight() + 0.23 * min(len(shown), len(_COLOURS)))
    return figure

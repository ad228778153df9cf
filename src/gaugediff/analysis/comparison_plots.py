"""The figures of the comparison page. Red is the winner of a theory, and points are named by settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from gaugediff.analysis.contests import Contest
from gaugediff.analysis.differences import Differences, shortened
from gaugediff.analysis.errors import Array
from gaugediff.analysis.plots import BLUE, GREEN, PURPLE, RED, panels, zoom_on_end
from gaugediff.analysis.results import Result

_RIVALS = (BLUE, GREEN, PURPLE, "#000000", "#8c6d31", "#3a9ad0", "#555599")
_GREY = "0.7"
_MOST_PANELS = 10
_WIDTH = 4.4  # inches of a panel with its labels, which a phone shows at nearly full size
_FONT = 8.5
_LINE = 1.25 * _FONT / 72  # inches


@dataclass(frozen=True)
class _Look:
    colour: str
    label: str = ""


_Label = tuple[float, float, _Look]


def contest_figures(contest: Contest) -> dict[str, Figure | None]:
    """Those of one theory. The best few runs have colours and labels, and the rest are grey."""
    labels = contest.differences.labels(contest.results)
    colours = (RED, *_RIVALS) if contest.winner else _RIVALS
    looks = dict.fromkeys(contest.results, _Look(_GREY))
    looks |= {run: _Look(colour, labels[run]) for run, colour in zip(contest.results, colours, strict=False)}
    return {
        "cost": _cost_figure(looks),
        "settings": _settings_figure(contest, looks),
        "validation": _validation_figure(looks),
    }


def theories_figure(contests: Sequence[Contest]) -> Figure | None:
    """The objective against what makes the theories differ. Lines join runs with the same settings."""
    differences, winners = contests[0].differences, {contest.winner for contest in contests}
    runs = [run for contest in contests for run in contest.results if run.objective]
    keys = differences.among(runs, differences.of_theory)[:_MOST_PANELS]
    if not keys:
        return None
    labels = differences.labels(runs)
    lines = dict(zip(dict.fromkeys(labels.values()), _RIVALS, strict=False))
    looks = {label: _Look(colour, label) for label, colour in lines.items()}
    figure, axes = _labelled_panels(keys, list(looks.values()))
    for panel, key in zip(axes, keys, strict=True):
        places, ends = _setting_axis(panel, differences, runs, key), []
        for run, x in places.items():
            colour = RED if run in winners else lines.get(labels[run], _GREY)
            _mark(panel, x, run.objective or 0, run.objective_error, colour)
        for label, look in looks.items():
            if points := sorted((x, run.objective or 0) for run, x in places.items() if labels[run] == label):
                if len(keys) == 1:  # otherwise neighbours differ in more than this setting
                    panel.plot(*zip(*points, strict=True), color=look.colour, lw=0.8, zorder=1)
                ends.append((*points[-1], look))
        _finish(panel, "objective", ends)
    return figure


def _cost_figure(looks: dict[Result, _Look]) -> Figure | None:
    """The worst bias against staple sums and against seconds."""
    judged = [run for run in looks if run.numbers["worst_bias"] and run.status != "untrusted"]
    units = {"staples": "staple sums a sample", "seconds": "seconds a sample"}
    units = {unit: text for unit, text in units.items() if any(run.numbers[unit] for run in judged)}
    if not units:
        return None
    figure, axes = _labelled_panels(list(units.values()), list(looks.values()))
    for panel, unit in zip(axes, units, strict=True):
        points = []
        for run in judged:
            if (cost := run.numbers[unit]) and (bias := run.numbers["worst_bias"]):
                _mark(panel, cost, bias, run.numbers["worst_bias_error"] or 0, looks[run].colour)
                points.append((cost, bias, looks[run]))
        panel.set_xscale("log")
        _finish(panel, "worst bias / sigma", points)
    return figure


def _settings_figure(contest: Contest, looks: dict[Result, _Look]) -> Figure | None:
    """The objective against each swept setting. Two runs would show nothing that their table does not."""
    runs = [run for run in contest.results if run.objective]
    keys = contest.differences.among(runs, contest.swept)[:_MOST_PANELS]
    if len(runs) < 3 or not keys:
        return None
    figure, axes = _labelled_panels(keys, list(looks.values()))
    for panel, key in zip(axes, keys, strict=True):
        points = []
        for run, x in _setting_axis(panel, contest.differences, runs, key).items():
            _mark(panel, x, run.objective or 0, run.objective_error, looks[run].colour)
            points.append((x, run.objective or 0, looks[run]))
        _finish(panel, "objective", points)
    return figure


def _validation_figure(looks: dict[Result, _Look]) -> Figure | None:
    """val/loss against the step."""
    curves = {run: np.array(run.validation, dtype=float) for run in looks}
    curves = {run: curve for run, curve in curves.items() if np.isfinite(curve[1]).any()}
    if not curves:
        return None
    figure, (panel,) = _labelled_panels(["step"], [looks[run] for run in curves])
    ends = []
    for run, (steps, losses) in curves.items():
        look, last = looks[run], np.flatnonzero(np.isfinite(losses))[-1]
        panel.plot(steps, losses, ".-", ms=3, lw=1, color=look.colour, zorder=2 if look.label else 1)
        ends.append((steps[last], losses[last], look))
    panel.set_ylabel("val/loss in nats")
    panel.locator_params(axis="x", nbins=4)
    zoom_on_end(panel, [losses for _, losses in curves.values()])
    _label(panel, ends)
    return figure


def _labelled_panels(names: Sequence[str], looks: Sequence[_Look]) -> tuple[Figure, list[Axes]]:
    """Panels with these horizontal axes, and with room for a column of labels beside each."""
    column = sum(_height(look) for look in looks if look.label)
    figure, axes = panels([""] * len(names), "", _WIDTH, max(2.8, column + 1.0))
    for panel, name in zip(axes, names, strict=True):
        panel.set_xlabel(name, parse_math=False)
    return figure, axes


def _setting_axis(
    panel: Axes, differences: Differences, runs: Sequence[Result], key: str
) -> dict[Result, float]:
    """Make the horizontal axis that of a setting, and return the place of each run that has it."""
    values = {run: value for run in runs if (value := differences.value(run, key)) is not None}
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values.values()):
        if 0 < 20 * min(values.values()) <= max(values.values()):
            panel.set_xscale("log")
        elif len(set(values.values())) <= 3:
            panel.set_xticks(sorted(set(values.values())))
        else:
            whole = all(float(value).is_integer() for value in values.values())
            panel.xaxis.set_major_locator(MaxNLocator(4, integer=whole))
        return values
    names = sorted({differences.text(run, key) for run in values})
    tilted: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, names)) * len(names) > 20 else {}
    panel.set_xticks(range(len(names)), list(map(shortened, names)), parse_math=False, **tilted)
    return {run: names.index(differences.text(run, key)) for run in values}


def _mark(panel: Axes, x: float, y: float, error: float, colour: str) -> None:
    shape, size, layer = ("*", 11, 4) if colour == RED else ("o", 5, 2 if colour == _GREY else 3)
    bar = [[min(error, 0.9 * y)], [error]]  # a logarithmic axis has no zero
    panel.errorbar(x, y, bar, fmt=shape, ms=size, lw=0.8, color=colour, zorder=layer)


def _finish(panel: Axes, quantity: str, labels: Sequence[_Label]) -> None:
    panel.set(yscale="log", ylabel=quantity)
    panel.margins(0.15)
    for axis in (panel.xaxis, panel.yaxis):
        if axis.get_scale() == "log":
            _plain_logarithms(axis, 3 if axis is panel.xaxis else 6)
    _label(panel, labels)


def _plain_logarithms(axis: Axis, most: int) -> None:
    """Ticks such as 0.2 and 50, at most about `most` of them."""
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    between = (1, 2, 5) if 3 * decades <= most + 1 else (1,)
    axis.set_major_locator(
        MaxNLocator(most) if decades < 0.7 else LogLocator(subs=between, numticks=most + 2)
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _height(look: _Look) -> float:
    return (look.label.count("\n") + 1.5) * _LINE


def _label(panel: Axes, labels: Sequence[_Label]) -> None:
    """Labels in a column right of the panel, where they cover nothing, each with a line to its point."""
    labels = sorted((label for label in labels if label[2].label), key=lambda label: label[1])
    if not labels:
        return
    panel.get_ylim()  # settles the limits, which the transform needs
    wanted = (panel.transScale + panel.transLimits).transform([label[:2] for label in labels])[:, 1]
    room = max(1.8, sum(_height(look) for *_, look in labels))  # the panel is at least that high, in inches
    places = stacked(wanted, np.array([_height(look) for *_, look in labels]) / room)
    for (x, y, look), place in zip(labels, places, strict=True):
        line = {"arrowstyle": "-", "color": look.colour, "lw": 0.6, "ls": ":", "relpos": (0, 0.5)}
        panel.annotate(
            look.label,
            (x, y),
            (1.08, place),
            textcoords="axes fraction",
            arrowprops=line | {"patchA": None},
            color=look.colour,
            fontsize=_FONT,
            va="center",
            parse_math=False,
        )


def stacked(wanted: Array, heights: Array) -> Array:
    """Centres for boxes of these heights, near the ascending `wanted` ones, apart and between 0 and 1."""
    packed = np.cumsum(heights) - heights / 2
    return packed + np.clip(np.maximum.accumulate(wanted - packed), 0, 1 - heights.sum())

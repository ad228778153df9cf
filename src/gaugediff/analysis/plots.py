"""Figures. They are plain `Figure` objects: pyplot, and with it a screen, is never involved."""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gaugediff.analysis.errors import Array, Series
from gaugediff.analysis.potential import Potential
from gaugediff.analysis.run import Trace
from gaugediff.analysis.scales import FlowCurve
from gaugediff.analysis.tables import with_error
from gaugediff.analysis.verdict import Target, Verdict
from gaugediff.montecarlo.relaxation import Relaxation
from gaugediff.physics.characters import NoExactValue
from gaugediff.physics.exact import eigenangle_density
from gaugediff.physics.theory import Theory

BLUE, RED, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#a0509a"
_MOST_POINTS = 25


def panels(
    titles: Sequence[str], label: str, width: float = 3.0, height: float = 2.8
) -> tuple[Figure, list[Axes]]:
    """A figure with one titled panel each, in rows of up to five, with `label` on the horizontal axes."""
    rows = math.ceil(len(titles) / 5)
    columns = math.ceil(len(titles) / rows)
    figure = Figure((max(width * columns, 4.6), height * rows + 0.5), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1, xlabel=label) for i in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        title = textwrap.fill(title, int(9 * figure.get_figwidth() / columns))  # layouts ignore its width
        panel.set_title(title, fontsize=11, parse_math=False, y=1)  # a fixed height spares measuring it
        panel.locator_params(nbins=5)  # making ticks is most of the time that a figure takes
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, columns: int | None = None) -> Figure:
    """One legend above all panels, without repeats."""
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        columns = columns or min(len(entries), int(figure.get_figwidth() / 2.5))
        legend = figure.legend(
            list(entries.values()), list(entries), loc="outside upper center", ncols=columns, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def loops_figure(
    names: Sequence[str],
    forward: Trace | None = None,
    reverse: Trace | None = None,
    relaxation: Relaxation | None = None,
    forward_ode: Trace | None = None,
    targets: Mapping[str, Target] | None = None,
) -> Figure:
    """Observables against diffusion time. Bands and bars are one standard deviation over configurations.

    Monte Carlo has no diffusion time: `relaxation` runs from t = 1 to t = 0 in proportion to its cost.
    """
    figure, axes = panels(names, "diffusion time t")
    points = [(reverse, "reverse process", RED, "o"), (forward_ode, "forward ODE", PURPLE, "^")]
    if relaxation is not None:
        total = relaxation.staples[-1]
        label = f"HMC, hot start to {total:.0f} staple sums"
        points.insert(0, (Trace(1 - relaxation.staples / total, relaxation.values), label, GREEN, "s"))
    for panel, name in zip(axes, names, strict=True):
        if forward is not None and name in forward.values:
            mean, spread = np.mean(forward.values[name], 1), np.std(forward.values[name], 1)
            band = (forward.times, mean - spread, mean + spread)
            panel.fill_between(*band, color=BLUE, alpha=0.35, lw=0.5, label="forward process")
        for trace, label, colour, marker in points:
            if trace is not None and name in trace.values:
                shown = np.unique(np.linspace(0, len(trace.times) - 1, _MOST_POINTS).round().astype(int))
                values = np.asarray(trace.values[name])[shown]
                bars = (np.asarray(trace.times)[shown], values.mean(1), values.std(1))
                panel.errorbar(*bars, fmt=marker, color=colour, ms=3, lw=0.9, label=label)
        if targets and targets[name].source:
            panel.axhline(targets[name].mean, color="0.3", lw=0.8, ls=":", label="true value at t = 0")
    return add_legend(figure)


def without_outliers(ensembles: Sequence[Array]) -> tuple[Array, int]:
    """The values that a histogram should span, and how many others there are. Fermions have far outliers.

    Those are over three widths from the middle of the range that holds the central 90% of every ensemble.
    """
    values = np.concatenate(ensembles)
    ends = np.array([np.quantile(ensemble, [0.05, 0.95]) for ensemble in ensembles])
    low, high = ends.min(), ends.max()
    near = (np.abs(values - (low + high) / 2) <= 3 * (high - low)) | (high == low)
    return values[near], int(np.sum(~near))


def histograms_figure(ensembles: Mapping[str, Series], targets: Mapping[str, Target]) -> Figure:
    """The (reweighted) distribution of each observable in each ensemble. The first ensemble is filled."""
    figure, axes = panels(list(targets), "")
    for panel, (name, goal) in zip(axes, targets.items(), strict=True):
        usable = {
            label: series
            for label, series in ensembles.items()
            if name in series.values and np.isfinite(series.values[name] * series.weights).all()
        }
        if usable:
            count = int(np.clip(math.sqrt(min(map(len, usable.values()))), 8, 40))
            values, beyond = without_outliers([series.values[name] for series in usable.values()])
            if beyond:
                panel.set_xlabel(f"{beyond} beyond this range")
            edges = np.histogram_bin_edges(values, count)
            for label, series in usable.items():
                _histogram(panel, series.values[name], edges, label, list(ensembles), series.weights)
        if goal.source == "exact":
            panel.axvline(goal.mean, color="k", lw=1, ls="--", label="exact mean")
        panel.locator_params(axis="x", nbins=4)
        panel.set_yticks([])
    return add_legend(figure)


def bias_figure(verdicts: Mapping[str, Verdict]) -> Figure:
    """Bias and ratio of spreads, with standard errors."""
    height = max(2.8, 0.6 + 0.2 * max(len(verdict.observables) for verdict in verdicts.values()))
    longest = max(len(name) for verdict in verdicts.values() for name in verdict.observables)
    width = max(4.0, 2.5 + 0.1 * longest)
    figure, (left, right) = panels(["bias / sigma", "spread / true spread"], "", width, height)
    for i, (label, verdict) in enumerate(verdicts.items()):
        rows = list(verdict.observables.values())
        places = np.arange(len(rows)) + 0.2 * (i - (len(verdicts) - 1) / 2)
        biases = np.array([(row.bias, row.bias_error) for row in rows]).T
        ratios = np.array([(row.spread_ratio, row.spread_ratio_error) for row in rows]).T
        for panel, (values, errors) in ((left, biases), (right, ratios)):
            panel.errorbar(
                values, places, xerr=errors, fmt="os"[i % 2], color=(RED, GREEN)[i % 2], label=label
            )
            panel.set_yticks(range(len(rows)), list(verdict.observables), parse_math=False)
            panel.set_ylim(len(rows) - 0.5, -0.5)
    left.axvline(0, color="k", lw=0.8)
    right.axvline(1, color="k", lw=0.8)
    return add_legend(figure)


def eigenangle_figure(theory: Theory, angles: Mapping[str, Array], variance: float = 0.0) -> Figure:
    """Histograms of the matrix model's eigenangles, and the exact density after diffusing for `variance`."""
    figure, (panel,) = panels([str(theory)], "eigenangle")
    for label, values in angles.items():
        _histogram(panel, np.ravel(values), np.linspace(-math.pi, math.pi, 61), label, list(angles), None)
    grid = np.linspace(-math.pi, math.pi, 401)
    with suppress(NoExactValue):
        panel.plot(grid, eigenangle_density(theory, grid, variance), color="k", lw=1.2, label="exact")
    panel.set_xticks(np.linspace(-math.pi, math.pi, 5), ["−π", "−π/2", "0", "π/2", "π"])
    panel.set_ylabel("density")
    return add_legend(figure)


def zoom_on_end(panel: Axes, curves: Sequence[Array]) -> None:
    """Leave out the first steep fall of losses, which would flatten all the rest."""
    tails = np.concatenate([curve[len(curve) // 5 :] for curve in curves])
    tails = tails[np.isfinite(tails)]
    if len(tails) > 2 and (span := float(np.ptp(tails))) > 0:
        panel.set_ylim(tails.min() - 0.1 * span, tails.max() + 0.3 * span)
    panel.ticklabel_format(axis="y", useOffset=False)


def loss_figure(
    history: Mapping[str, tuple[Array, Array]],
    by_time: tuple[Array, Array] | None,
    nats: bool = False,
    own: Collection[str] = (),
) -> Figure:
    """Each loss against training step, and the optimised one against diffusion time.

    With `nats`, the first steep fall is cut off, and all but a user's `own` losses are in that unit.
    """
    figure, axes = panels([*history, *["loss by diffusion time"] * (by_time is not None)], "step", width=3.6)
    for panel, (name, (steps, values)) in zip(axes, history.items(), strict=False):
        panel.plot(steps, values, ".-" if len(steps) < 50 else "-", color=BLUE, lw=1)
        if nats:
            panel.set_ylabel("the loss's own units" if name in own else "nats")
            zoom_on_end(panel, [values])
    if by_time is not None:
        axes[-1].plot(*by_time, "o-", color=BLUE, ms=3, lw=1)
        axes[-1].set_xlabel("diffusion time t")
    return figure


def flow_figure(curves: Mapping[str, FlowCurve]) -> Figure:
    """t^2 <E> against flow time, with standard errors."""
    figure, (panel,) = panels(["t² ⟨E⟩ under the Wilson flow"], "flow time t")
    for (label, curve), colour in zip(curves.items(), cycle((BLUE, RED, GREEN)), strict=False):
        panel.errorbar(curve.times, curve.t2e, curve.errors, color=colour, lw=1, label=label)
    return add_legend(figure)


def potential_figure(potential: Potential) -> Figure:
    """The effective potential against T, where a plateau shows, and V(R) with its fit."""
    figure, (left, right) = panels(["log W(R, T) / W(R, T + 1)", "static potential V(R)"], "T", 4.4, 3.8)
    distances, time = np.arange(1, len(potential.fit) + 1), potential.time
    for r, values, errors in zip(distances, potential.effective, potential.effective_errors, strict=True):
        shown = ~(errors > 0.1 * np.abs(values))  # the rest would hide the plateaus
        left.errorbar(np.flatnonzero(shown), values[shown], errors[shown], fmt="o:", ms=3, lw=0.9)
        if np.isfinite(values[0]) and (r < 5 or r % math.ceil(len(distances) / 8) == 0):
            left.annotate(f"R = {r}", (0, values[0]), (-5, 0), textcoords="offset points", ha="right", size=8)
    left.axvline(time, color="0.85", lw=10, zorder=0, label="the T that gives V(R)")
    left.set_xlim(left=-0.2 * max(1, left.get_xlim()[1]))
    bars = distances, potential.effective[:, time], potential.effective_errors[:, time]
    right.errorbar(*bars, fmt="o", color=BLUE, ms=4, capsize=2)
    if fitted := [r - 1 for r in potential.fitted]:
        right.plot(distances[fitted], potential.fit[fitted], color=RED, lw=1, label="fit")
    if math.isfinite(r0 := potential.estimates["r0"].mean):
        right.axvline(r0, color="k", lw=0.8, ls="--", label="r0")
    lines = [
        f"{name} = {with_error(e.mean, e.error)}{' (see its note)' * bool(e.caveat)}"
        for name in ("r0", "string_tension")
        if math.isfinite((e := potential.estimates[name]).mean)
    ]
    right.text(0.98, 0.04, "\n".join(lines), transform=right.transAxes, ha="right", backgroundcolor="w")
    right.set_xlabel("R")
    for panel in (left, right):
        panel.locator_params(axis="x", integer=True)
        panel.set_ylabel("1 / a")
    return add_legend(figure)


def _histogram(
    panel: Axes, values: Array, edges: Array, label: str, labels: list[str], weights: Array | None
) -> None:
    place = labels.index(label)
    density, _ = np.histogram(values, edges, weights=weights, density=True)
    colour, filled = (BLUE, RED, GREEN, PURPLE)[place % 4], place == 0
    panel.stairs(density, edges, fill=filled, color=colour, alpha=0.35 if filled else 1, lw=1.3, label=label)

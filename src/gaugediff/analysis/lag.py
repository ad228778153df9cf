"""Where in diffusion time a model loses its way."""

from collections.abc import Iterable

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from gaugediff.analysis.plots import BLUE, RED, add_legend, panels
from gaugediff.analysis.run import Lag, Trace
from gaugediff.diffusion.loss import validation_for
from gaugediff.diffusion.score import Score
from gaugediff.fields.randomness import generator
from gaugediff.networks.layers import FAINT

TIMES = 1 + FAINT - np.geomspace(1, 1.25 * FAINT, 15)


@torch.no_grad()
def gains(model: Score, batches: Iterable[Tensor]) -> Trace:
    """Nats by which the score beats the zero score, for each configuration and unit of -log(1 - t)."""
    found = []
    for index, links in enumerate(batches):
        field, rng = (
            model.backend.pack(links, model.theory.group),
            generator(0, "gains", index, device=model.backend.device),
        )
        times = [torch.full((len(links),), t, dtype=torch.float64, device=field.device) for t in TIMES]
        found.append(
            torch.stack([-validation_for(model.theory).at(model, t, field, rng)[1] * (1 - t) for t in times])
            .cpu()
            .numpy()
        )
    return Trace(TIMES, {"nats": np.hstack(found)})


def lag_figure(lag: Lag) -> Figure:
    """The reverse process less the forward one, in spreads of the latter, and the nats gained by time."""
    names = list(lag.reverse.values)
    figure, axes = panels([*names, "nats gained"], "diffusion time t", width=3.3)
    for panel, name in zip(axes, names, strict=False):
        forward, reverse = np.asarray(lag.forward.values[name]), np.asarray(lag.reverse.values[name])
        mean, spread = forward.mean(1), forward.std(1)
        error = np.hypot(reverse.std(1) / spread / np.sqrt(reverse.shape[1]), 1 / np.sqrt(forward.shape[1]))
        panel.axhspan(-1, 1, color=BLUE, alpha=0.2, lw=0, label="forward process, one sigma")
        panel.axhline(0, color=BLUE, lw=1)
        difference = (reverse.mean(1) - mean) / spread
        panel.errorbar(
            lag.reverse.times, difference, error, fmt="o-", color=RED, ms=3, lw=1, label="reverse process"
        )
        panel.set_ylabel("difference / sigma")
    nats = lag.gains.values["nats"]
    axes[-1].errorbar(
        lag.gains.times, nats.mean(1), nats.std(1) / np.sqrt(nats.shape[1]), fmt="o-", color=RED, ms=3, lw=1
    )
    axes[-1].set_yscale("symlog", linthresh=max(1e-3, nats.mean(1).max() / 300))
    axes[-1].set_ylabel("for each unit of -log(1 - t)")
    ticks = [0, 0.5, 0.8, 0.9, 0.97, 1]
    for panel in axes:
        panel.set_xlim(-0.1, 1.001)
        panel.set_xscale(
            "function",
            functions=(lambda t: -np.log(np.maximum(1 + FAINT - t, 1e-9)), lambda x: 1 + FAINT - np.exp(-x)),
        )
        panel.set_xticks(ticks, map(str, ticks))
    return add_legend(figure)

"""The diffusion times at which a loss is evaluated."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from gaugediff.diffusion.schedules import Schedule
from gaugediff.networks.layers import log_time

WINDOWS = (0.7,)
"""Where the log of the signal becomes the natural scale, unless a network has `windows` of its own."""
_KNOTS = 1025


def uniform_times(count: int, rng: torch.Generator, device: torch.device) -> Tensor:
    """One time from each of `count` equal strata, float64."""
    strata = torch.arange(count, dtype=torch.float64, device=device)
    return ((strata + torch.empty_like(strata).uniform_(generator=rng)) / count).clamp_min(1e-6)


@lru_cache(maxsize=8)
def _table(schedule: Schedule, windows: tuple[float, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Times, and the share of the draws below each. Between them the density is constant."""
    with torch.inference_mode(False):
        times = torch.linspace(0, math.pi / 2, _KNOTS, dtype=torch.float64).sin().square()
        noisiness = (1 - schedule.signal(times)).clamp(0, 1)
        below = torch.stack([log_time(noisiness, *window) for window in pairwise((0, *windows, 1))]).sum(0)
        below = below + 1e-6 * times  # no time may have the density 0
        return times.to(device), ((below - below[0]) / (below[-1] - below[0])).to(device)


def by_importance(uniform: Tensor, schedule: Schedule, windows: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Uniform times made into draws that give each window an equal share, and 1 / density for each.

    Within a window they are uniform in the log of the signal, where the likelihood's weight is constant.
    """
    times, below = _table(schedule, tuple(windows), uniform.device)
    cell = (torch.searchsorted(below, uniform) - 1).clamp(0, _KNOTS - 2)
    stretch = (times[cell + 1] - times[cell]) / (below[cell + 1] - below[cell])
    return (times[cell] + (uniform - below[cell]) * stretch).clamp(1e-6, 1), stretch

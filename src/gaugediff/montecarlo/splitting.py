"""Pilot trajectories that choose how HMC with fermions divides its force."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gaugediff.fields.cost import count_staples
from gaugediff.physics.terms import Splitting

Trial = Callable[[float, Splitting], Tensor]
"""The changes of energy (B,) in trajectories with this step, and without a shift."""

LONGEST = 3.0  # of a trajectory: a free link has forgotten its start by then
_RATIOS = (0.7, 0.85)
_ERROR = 0.28  # the integrator's mean error of energy. With that of the shift, 80% are accepted
_FEWEST = 8  # trajectories in one trial
_MARGIN = 0.85  # trials are noisy, and a second force has a fixed cost that staple sums leave out


def _price(trial: Trial, splitting: Splitting, step: float, steps: int) -> tuple[float, float]:
    """The cost of a trajectory over its effect, and the step that is just accepted.

    The error grows as the step's square. The effect levels off once a trajectory is longer than 1, as the
    loops' autocorrelation times do. The cost is counted and not timed, so that a seed decides the choice.
    """
    for _ in range(4):
        changes: list[Tensor] = []
        with count_staples() as cost:
            while sum(map(len, changes)) < _FEWEST:
                changes.append(trial(step, splitting))
        error = torch.cat(changes).abs().nan_to_num(1).clamp(max=1).mean().item()  # a pole counts as one miss
        tried, step = step, min(LONGEST / steps, step * min(1.5, (_ERROR / (error + 1e-9)) ** 0.5))
        if 0.85 < step / tried < 1.2:
            break
    return cost.links / -math.expm1(-step * steps), step


def cheapest_splitting(trial: Trial, step: float, steps: int, ratio: float | None) -> tuple[Splitting, float]:
    """With its step. A `ratio` leaves only the fineness open. Candidates start from the best step yet."""
    best = Splitting(ratio or 0.0)
    price, step = _price(trial, best, step, steps)

    def is_better(other: Splitting) -> bool:
        nonlocal best, price, step
        own_price, own_step = _price(trial, other, step, steps)
        if found := own_price < _MARGIN * price:
            best, price, step = other, own_price, own_step
        return found

    is_better(best._replace(fineness=2))
    for other in _RATIOS if ratio is None else ():
        if not is_better(Splitting(other, best.fineness + 1)):
            break
    return best, step

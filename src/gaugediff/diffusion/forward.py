"""The forward process: a random walk U -> exp(sqrt(s) xi) U on every link."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gaugediff.diffusion.schedules import Schedule
from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import SU


def curvature_factor(links: Field, variance: Any) -> Any:
    """A Gaussian step of `variance` over this factor matches the heat kernel to second order."""
    return 1 + links.group.n * variance / 12


@fusable
def random_walk(links: Field, deviations: Tensor, rng: torch.Generator) -> tuple[Field, Field]:
    """Move by `Field.noise` of each size in `deviations` (steps, B). Returns the links and the steps' sum."""
    total = links * 0.0
    for deviation in deviations:
        step = links.noise(rng, deviation)
        links, total = links.move(step), total + step
    return links, total


def heat_walk(
    links: Field, variance: Tensor, steps: int, rng: torch.Generator, sign: int = 1
) -> tuple[Field, Field, Tensor]:
    """Links diffused for `variance` (B,), Gamma and f. The mean of -Gamma / (f variance) is the score."""
    group, share = links.group, variance / steps
    if group.n == 1:
        return *random_walk(links, sign * variance.sqrt()[None], rng), torch.ones_like(variance)
    factor = curvature_factor(links, share)
    noisy, gamma = random_walk(links, (sign * (share / factor).sqrt()).expand(steps, -1), rng)
    if not group.special:  # the phase is flat, so it gets back what the curvature took
        extra = _phase_part(links.noise(rng, sign * (variance * (1 - 1 / factor)).sqrt()))
        noisy, gamma = noisy.move(extra), gamma + _phase_part(gamma) * (factor - 1) + extra * factor
    return noisy, gamma, factor


def _phase_part(step: Field) -> Field:
    return step - replace(step, group=SU(step.group.n)).algebra()


@torch.no_grad()
def diffuse(
    links: Field, schedule: Schedule, times: Iterable[float], rng: torch.Generator
) -> Iterator[tuple[float, Field]]:
    """One noise path from t = 0, at increasing `times`, in steps small enough to follow the heat kernel."""
    reached = 0.0
    for t in times:
        variance = schedule.variance(t).item()
        steps = min(16, math.ceil((variance - reached) / 0.05))
        if steps > 0:
            more = torch.full((links.batch,), variance - reached, device=links.device, dtype=torch.float64)
            links, reached = heat_walk(links, more, steps, rng)[0], variance
        yield t, links

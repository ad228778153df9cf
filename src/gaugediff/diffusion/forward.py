"""The forward process: a random walk U -> exp(sqrt(s) xi) U on every link."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from gaugediff.diffusion.schedules import Schedule
from gaugediff.fields.field import Factor, Field, fusable


def curvature_factor(links: Field, variance: Factor) -> Factor:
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
            share = (variance - reached) / steps
            deviation = math.sqrt(share / curvature_factor(links, share))
            sizes = torch.full((steps, links.batch), deviation, device=links.device, dtype=torch.float64)
            links, reached = random_walk(links, sizes, rng)[0], variance
        yield t, links

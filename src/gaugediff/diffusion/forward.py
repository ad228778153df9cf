"""The forward process: a random walk U -> exp(sqrt(s) xi) U on every link."""

import math
from collections.abc import Iterable, Iterator

import torch

from gaugediff.diffusion.schedules import Schedule
from gaugediff.fields.field import Factor, Field


def random_walk(links: Field, variances: Iterable[Factor], rng: torch.Generator) -> tuple[Field, Field]:
    """One step for each variance. Returns the links and the sum of the steps, Gamma_t - Gamma_0."""
    total = None
    for variance in variances:
        step = links.noise(rng, variance**0.5)
        links, total = links.move(step), step if total is None else total + step
    assert total is not None
    return links, total


def curvature_factor(links: Field, variance: Factor) -> Factor:
    """A Gaussian step of `variance` over this factor matches the heat kernel to second order."""
    return 1 + links.group.n * variance / 12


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
            links, reached = (
                random_walk(links, [share / curvature_factor(links, share)] * steps, rng)[0],
                variance,
            )
        yield t, links

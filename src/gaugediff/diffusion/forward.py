"""The forward process: a random walk U -> exp(sqrt(s) xi) U on every link."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.schedules import Schedule
from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import SU
from gaugediff.physics.theory import Theory

TARGETS = ("paper", "noise", "blend")

Inside = np.ndarray | None
"""The links that count, if not all do."""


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


def square_inside(field: Field, inside: Inside) -> Tensor:
    """|field|^2, scaled up to all links."""
    if inside is None:
        return field.dot(field)
    part = field.take(inside)
    return part.dot(part) * (field.lattice.links / len(inside))


@fusable
def squares(score: Field, target: Field) -> tuple[Tensor, Tensor]:
    """|score - target|^2 and |target|^2."""
    miss = score - target
    return miss.dot(miss), target.dot(target)


def squares_inside(score: Field, target: Field, inside: Inside) -> tuple[Tensor, Tensor]:
    if inside is None:
        return squares(score, target)
    return square_inside(score - target, inside), square_inside(target, inside)


@fusable
def blend(noisy: Field, links: Field, force: Field, trust: Tensor, gamma: Field, share: Tensor) -> Field:
    """trust K F K^† - share Gamma, where K = U_t U_0^† transports the force F of the clean links."""
    kernel = noisy.product(links, adjoint_right=True)
    return (kernel @ force).product(kernel, adjoint_right=True) * trust - gamma * share


@dataclass
class Use:
    count: int = 0


_USES: ContextVar[Use | None] = ContextVar("uses", default=None)


@contextmanager
def watch_noising() -> Iterator[Use]:
    """Count the calls of `noised` inside the block, which tell that a loss is of this forward process."""
    token = _USES.set(use := Use())
    try:
        yield use
    finally:
        _USES.reset(token)


def default_target(theory: Theory) -> str:
    return "blend" if theory.is_known else "noise"


def noised(
    theory: Theory,
    schedule: Schedule,
    t: Tensor,
    links: Field,
    rng: torch.Generator,
    target: str,
    steps: int,
    inside: Inside = None,
    sign: int = 1,
) -> tuple[Field, Field]:
    """U_t after a walk of `steps` steps, and one of the `TARGETS`, whose mean given U_t is the score."""
    if (use := _USES.get()) is not None:
        use.count += 1
    if target == "paper":
        fractions = torch.linspace(0, 1, steps + 1, dtype=t.dtype, device=t.device)
        variances = schedule.variance(torch.outer(fractions, t))
        variances[0] = 0  # a schedule may begin with some noise
        noisy, gamma = random_walk(links, variances.diff(dim=0).sqrt(), rng)
        return noisy, gamma * (-1 / variances[-1])

    variance = schedule.variance(t)
    noisy, gamma, factor = heat_walk(links, variance, steps, rng, sign)
    if target == "noise":
        return noisy, gamma * (-1 / (factor * variance))
    # The transported force has the same mean. The two are mixed by their inverse variances.
    force = theory.noisy_force(links, rng)
    stiffness = square_inside(force, inside).mean() / (links.lattice.links * links.group.dimension)
    trust = 1 / (1 + stiffness * variance)
    return noisy, blend(noisy, links, force, trust, gamma, stiffness * trust / factor)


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

"""The density of the ODE's samples: log rho(U) is the integral of div(velocity) from U to Haar noise."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from gaugediff.diffusion.ode import projected_rk4
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field

Velocity = Callable[[Field], Field]

_DIFFERENCE = {torch.float32: 4e-3, torch.float64: 1e-5}  # where rounding and truncation are equally small
_BEYOND = 1e-5  # the time of an abrupt change still belongs to the network before it
_LINKS_AT_ONCE = 1 << 16
_RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def _slope(velocity: Velocity, links: Field, direction: Field) -> Tensor:
    """direction . (the derivative along it), (B,). Central differences serve any network and backend."""
    size = _DIFFERENCE[links.real_dtype]
    change = velocity(links.move(direction, size)) - velocity(links.move(direction, -size))
    return direction.dot(change) / (2 * size)


def probed_divergence(velocity: Velocity, links: Field, probes: int, rng: torch.Generator) -> Tensor:
    """Hutchinson's estimate. With random signs as probes, the Jacobian's diagonal adds no noise."""
    basis = links.group.generators(links.data.new_empty(0, dtype=links.complex_dtype))
    shape, slopes = (links.batch, *links.lattice.link_shape, len(basis)), []
    for _ in range(probes):
        signs = 2 * torch.randint(2, shape, generator=rng, device=links.device) - 1
        slopes.append(_slope(velocity, links, links.pack(torch.tensordot(signs.to(basis.dtype), basis, 1))))
    return torch.stack(slopes).mean(0)


def exact_divergence(velocity: Velocity, links: Field) -> Tensor:
    """The sum of the slopes along every generator of every link, several of which share a batch."""
    u, count = links.unpack(), links.lattice.links
    basis, total = links.group.generators(u), u.new_zeros(len(u), dtype=torch.float64)
    components = torch.arange(count * len(basis), device=u.device)
    for chosen in components.split(max(1, _LINKS_AT_ONCE // (count * len(u)))):
        directions = u.new_zeros(len(chosen), count, *basis.shape[1:])
        directions[torch.arange(len(chosen)), chosen // len(basis)] = basis[chosen % len(basis)]
        copies = u.expand(len(chosen), *u.shape).flatten(0, 1)
        along = directions.repeat_interleave(len(u), 0).view(copies.shape)
        total += _slope(velocity, links.pack(copies), links.pack(along)).view(len(chosen), -1).sum(0)
    return total


def time_grid(model: Score, steps: int) -> list[float]:
    """Dense at both ends, where scores change fastest. No step crosses an abrupt change of the network."""
    return sorted({*(math.sin(math.pi / 2 * k / steps) ** 2 for k in range(steps + 1)), *model.windows})


@torch.no_grad()
def log_density(
    model: Score, links: Field, steps: int, divergence: Callable[[Velocity, Field], Tensor]
) -> Tensor:
    """In float64, (B,), by RK4 on the links and the log density together."""
    total = torch.zeros(links.batch, dtype=torch.float64, device=links.device)
    for start, end in pairwise(time_grid(model, steps)):
        slopes: list[Tensor] = []
        links = projected_rk4(partial(_increment, model, start, end, divergence, slopes), links)
        total += sum(weight * slope for weight, slope in zip(_RK4_WEIGHTS, slopes, strict=True))
    return total


def _increment(
    model: Score,
    start: float,
    end: float,
    divergence: Callable[[Velocity, Field], Tensor],
    slopes: list[Tensor],
    fraction: float,
    stage: Field,
) -> Field:
    """A stage's step. Its divergence is added to `slopes`."""
    t = start + fraction * (end - start)
    t += _BEYOND * (fraction == 0 and start in model.windows)
    step = partial(model, t, factor=(start - end) * model.schedule.rate(t).item() / 2)
    slopes.append(divergence(step, stage))
    return step(stage)

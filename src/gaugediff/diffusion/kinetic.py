"""Reverse diffusion with a persistent momentum."""

import math
from dataclasses import dataclass

import torch

from gaugediff.diffusion.sampler import Observer, Sampler, Samples
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field, fusable
from gaugediff.problems import InputError, require_positive
from gaugediff.registry import register


@fusable
def kinetic_step(
    links: Field,
    momentum: Field,
    score: Field,
    noise: Field,
    kick: float,
    kept: float,
    drift: float,
    transport: float,
) -> tuple[Field, Field]:
    """Links and momenta after a kick, half a drift, a partial refreshment and the other half."""
    kicked = momentum.plus(score, kick)
    momentum = (kicked * kept).plus(noise, math.sqrt(1 - kept**2))
    return links.move((score * transport).plus(kicked + momentum, drift / 2)), momentum


@register("sampler", "kinetic")
@dataclass(frozen=True, kw_only=True)
class Kinetic(Sampler):
    """Each score serves twice: for the ODE's transport, and as the force of underdamped Langevin dynamics.

    The dynamics is BAOAB (Leimkuhler and Matthews), whose positions are exact for a Gaussian at any stable
    step. `stride` is that step in units of the inverse typical frequency, and `friction` the rate at which
    the momentum is refreshed, in the same units. The transport is of first order, so steps must shrink
    towards t = 0: hence the default `power`. With a `lead`, the score is that of a time this share of the way
    into the step. A quarter makes the transport of a Gaussian's width of second order.

    Long strides leave the shortest waves a little too rough. A last step that is shorter by the share `taper`
    smooths just those, by an amount that also grows as the square of their frequency.
    """

    steps: int = 100
    power: float = 2.0
    stride: float = 0.22
    friction: float = 0.6
    lead: float = 0.0
    taper: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("sampler.stride", self.stride)
        require_positive("sampler.friction", self.friction, or_zero=True)
        if require_positive("sampler.lead", self.lead, or_zero=True) > 0.5:
            raise InputError(f"sampler.lead is a share of a step, at most 0.5, got {self.lead}")
        if require_positive("sampler.taper", self.taper, or_zero=True) > 0.5:
            raise InputError(f"sampler.taper is a share of a step, at most 0.5, got {self.taper}")

    def run(self, model: Score, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        momentum, kept = links.noise(rng), math.exp(-self.friction * self.stride)
        previous = 0.0
        for start, end in self.intervals():
            t = start + self.lead * (end - start)
            stride = self.stride * (1 - self.taper * (end == 0))
            step = stride / math.sqrt(1 + model.size * model.schedule.signal(t).item())
            kick, previous = (previous + step) / 2, step
            transport = (start - end) * model.schedule.rate(max(end, 2 * t - start)).item() / 2
            links, momentum = kinetic_step(
                links, momentum, model(t, links), links.noise(rng), kick, kept, step, transport
            )
            links = self.correct(model, end, links, rng)
            observe(end, links)
        return Samples(links.reunitarise())

"""Reverse diffusion with a persistent momentum."""

import math
from dataclasses import dataclass

import torch

from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.sampler import Observer, Sampler, Samples
from gaugediff.fields.field import Field
from gaugediff.problems import require_positive
from gaugediff.registry import register


@register("sampler", "kinetic")
@dataclass(frozen=True, kw_only=True)
class Kinetic(Sampler):
    """Each score serves twice: for the ODE's transport, and as the force of underdamped Langevin dynamics.

    The dynamics is BAOAB (Leimkuhler and Matthews), whose positions are exact for a Gaussian at any stable
    step. `stride` is that step in units of the inverse typical frequency, and `friction` the rate at which
    the momentum is refreshed, in the same units. The transport is of first order, so steps must shrink
    towards t = 0: hence the default `power`.
    """

    steps: int = 100
    power: float = 2.0
    stride: float = 0.22
    friction: float = 0.6

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("sampler.stride", self.stride)
        require_positive("sampler.friction", self.friction, or_zero=True)

    def run(self, model: ScoreModel, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        momentum, kept = links.noise(rng), math.exp(-self.friction * self.stride)
        previous = 0.0
        for start, end in self.intervals():
            score = model(start, links)
            step = self.stride / math.sqrt(1 + model.size * model.schedule.signal(start).item())
            kicked, previous = momentum.plus(score, (previous + step) / 2), step
            momentum = (kicked * kept).plus(links.noise(rng), math.sqrt(1 - kept**2))
            transport = (start - end) * model.schedule.rate(start).item() / 2
            links = links.move((score * transport).plus(kicked + momentum, step / 2))
            links = self.correct(model, end, links, rng)
            observe(end, links)
        return Samples(links.reunitarise())

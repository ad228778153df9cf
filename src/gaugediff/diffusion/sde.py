"""The reverse SDE, by Euler-Maruyama on the group."""

import math
from dataclasses import dataclass

import torch

from gaugediff.diffusion.sampler import Predictor
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.problems import require_positive
from gaugediff.registry import register


@register("sampler", "sde")
@dataclass(frozen=True, kw_only=True)
class SDE(Predictor):
    """`noise` is the paper's sigma-tilde over sigma. Every value has the same marginals; 0 is the ODE."""

    steps: int = 200
    noise: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("sampler.noise", self.noise, or_zero=True)

    def predict(self, model: Score, start: float, end: float, links: Field, rng: torch.Generator) -> Field:
        schedule = model.schedule
        drift = (1 + self.noise**2) / 2 * (start - end) * schedule.rate(start).item()
        # The rate diverges at t = 1, where the score vanishes but the noise does not: integrate it.
        variance = self.noise**2 * (schedule.variance(start) - schedule.variance(end)).item()
        return links.move(model(start, links, drift).plus(links.noise(rng), math.sqrt(min(variance, 4.0))))

"""Unadjusted Markov steps at a frozen diffusion time: Algorithms 3 and 4 of the paper."""

from dataclasses import dataclass

import torch

from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Factor, Field
from gaugediff.physics.dynamics import leapfrog
from gaugediff.problems import require_count, require_positive
from gaugediff.registry import register


@register("corrector", "none")
def no_corrector() -> None:
    return None


@register("corrector", "hmd")
@dataclass(frozen=True)
class HMD:
    """One leapfrog trajectory from a fresh momentum, with the score as the force."""

    steps: int = 15
    length: float = 1.0

    def __post_init__(self) -> None:
        require_count("corrector.steps", self.steps)
        require_positive("corrector.length", self.length)

    def __call__(self, model: Score, t: float, links: Field, rng: torch.Generator) -> Field:
        def kick(position: Field, step: Factor, momentum: Field) -> Field:
            return momentum + model(t, position, step)

        return leapfrog(kick, links, links.noise(rng), self.length / self.steps, self.steps)[0]


@register("corrector", "langevin")
@dataclass(frozen=True)
class Langevin:
    """Steps of size alpha = 2 (snr |eta| / |score|)^2, at most 1.

    The norms are means over the batch: a step size that followed each configuration would bias it.
    """

    steps: int = 15
    snr: float = 0.1

    def __post_init__(self) -> None:
        require_count("corrector.steps", self.steps)
        require_positive("corrector.snr", self.snr)

    def __call__(self, model: Score, t: float, links: Field, rng: torch.Generator) -> Field:
        for _ in range(self.steps):
            score, noise = model(t, links), links.noise(rng)
            ratio = noise.dot(noise).mean() / score.dot(score).mean()
            alpha = (2 * self.snr**2 * ratio).clamp_max(1).expand(links.batch)
            links = links.move(score * alpha + noise * (2 * alpha).sqrt())
        return links

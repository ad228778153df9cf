"""Reverse diffusion with a persistent momentum."""

import math
from dataclasses import dataclass

import torch

from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.sampler import Observer, Sampler, Samples
from gaugediff.diffusion.split import split_score
from gaugediff.fields.field import Field
from gaugediff.problems import InputError, require_count, require_positive
from gaugediff.registry import register


@register("sampler", "kinetic")
@dataclass(frozen=True, kw_only=True)
class Kinetic(Sampler):
    """Each score serves twice: for the ODE's transport, and as the force of underdamped Langevin dynamics.

    The dynamics is BAOAB (Leimkuhler and Matthews), whose positions are exact for a Gaussian at any stable
    step. The part of the score along the Wilson force is integrated in `substeps` steps of one staple sum
    each, and the rest kicks once per score. `stride` is a substep in units of the inverse typical frequency,
    and `friction` the rate at which the momentum is refreshed, in the same units.
    """

    steps: int = 60
    substeps: int = 3
    stride: float = 0.4
    friction: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("sampler.substeps", self.substeps)
        require_positive("sampler.stride", self.stride)
        require_positive("sampler.friction", self.friction, or_zero=True)

    def run(self, model: ScoreModel, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        if model.theory.is_matrix_model:
            raise InputError("sampler=kinetic needs plaquettes: use sampler=ode or sde for a matrix model")
        momentum, kept = links.noise(rng), math.exp(-self.friction * self.stride)
        for start, end in self.intervals():
            score = model(start, links)
            stiffness, force, rest = split_score(score, links)
            step = self.stride / math.sqrt(1 + model.size * model.schedule.signal(start).item())
            transport = score * ((start - end) * model.schedule.rate(start).item() / (2 * self.substeps))
            momentum = momentum + rest * (step * self.substeps) + force * (step * stiffness)
            for substep in range(self.substeps):
                if substep:
                    momentum = links.kick(-step * stiffness, momentum)
                refreshed = momentum * kept + links.noise(rng) * math.sqrt(1 - kept**2)
                links, momentum = links.move((momentum + refreshed) * (step / 2) + transport), refreshed
            links = self.correct(model, end, links, rng)
            observe(end, links)
        return Samples(links.reunitarise())

"""The reverse process: what every sampler is, and the predictor-corrector loop of the paper's Algorithm 2."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.field import Field
from gaugediff.problems import InputError, require_count, require_positive, require_times

Corrector = Callable[[ScoreModel, float, Field, torch.Generator], Field]
Observer = Callable[[float, Field], object]


@dataclass(frozen=True)
class Samples:
    links: Field
    log_weights: Tensor | None = None
    """float64 (B,); their exponential averages to Z."""


@dataclass(frozen=True, kw_only=True)
class Sampler(ABC):
    """Takes Haar links from t = 1 to 0 through the times (k / steps)^power.

    `knots` bend that grid, so that the pieces between them get equal shares of it. After the time
    `extrapolation_start`, a network that can is extrapolated in depth, with the weight `extrapolation`.
    """

    steps: int = 8
    power: float = 1.0
    knots: Sequence[float] = ()
    extrapolation: float = 0.0
    extrapolation_start: float = 0.9
    corrector: Corrector | None = None

    def __post_init__(self) -> None:
        require_count("sampler.steps", self.steps)
        require_positive("sampler.power", self.power)
        require_times("sampler.knots", self.knots)
        require_positive("sampler.extrapolation", self.extrapolation, or_zero=True)
        require_positive("sampler.extrapolation_start", self.extrapolation_start, or_zero=True)

    def intervals(self) -> list[tuple[float, float]]:
        times = [(k / self.steps) ** self.power for k in range(self.steps, -1, -1)]
        if self.knots:
            times = np.interp(times, np.linspace(0, 1, len(self.knots) + 2), [0, *self.knots, 1]).tolist()
        return list(pairwise(times))

    @torch.no_grad()
    def __call__(
        self, model: ScoreModel, links: Field, rng: torch.Generator, observe: Observer | None = None
    ) -> Samples:
        """`observe(t, links)` is called at the start and after each step."""
        observe = observe or (lambda t, links: None)
        observe(1.0, links)
        if not self.extrapolation:
            return self.run(model, links, rng, observe)
        if (extrapolating := getattr(model.network, "extrapolating", None)) is None:
            raise InputError(
                "sampler.extrapolation needs a network with an early readout, such as model=deep"
            )
        with extrapolating(self.extrapolation, self.extrapolation_start):
            return self.run(model, links, rng, observe)

    @abstractmethod
    def run(self, model: ScoreModel, links: Field, rng: torch.Generator, observe: Observer) -> Samples: ...

    def correct(self, model: ScoreModel, t: float, links: Field, rng: torch.Generator) -> Field:
        """The corrector follows every step but the last."""
        return links if self.corrector is None or t == 0 else self.corrector(model, t, links, rng)


class Predictor(Sampler):
    """A sampler that is one rule for a step."""

    @abstractmethod
    def predict(
        self, model: ScoreModel, start: float, end: float, links: Field, rng: torch.Generator
    ) -> Field: ...

    def run(self, model: ScoreModel, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        for start, end in self.intervals():
            links = self.correct(model, end, self.predict(model, start, end, links, rng), rng)
            observe(end, links)
        return Samples(links.reunitarise())

"""The reverse process: what every sampler is, and the predictor-corrector loop of the paper's Algorithm 2."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.field import Field
from gaugediff.problems import require_count, require_positive

Corrector = Callable[[ScoreModel, float, Field, torch.Generator], Field]
Observer = Callable[[float, Field], object]


@dataclass(frozen=True)
class Samples:
    links: Field
    log_weights: Tensor | None = None
    """float64 (B,); their exponential averages to Z."""


@dataclass(frozen=True, kw_only=True)
class Sampler(ABC):
    """Takes Haar links from t = 1 to 0 through the times (k / steps)^power."""

    steps: int = 8
    power: float = 1.0
    corrector: Corrector | None = None

    def __post_init__(self) -> None:
        require_count("sampler.steps", self.steps)
        require_positive("sampler.power", self.power)

    def intervals(self) -> list[tuple[float, float]]:
        return list(pairwise((k / self.steps) ** self.power for k in range(self.steps, -1, -1)))

    @torch.no_grad()
    def __call__(
        self, model: ScoreModel, links: Field, rng: torch.Generator, observe: Observer | None = None
    ) -> Samples:
        """`observe(t, links)` is called at the start and after each step."""
        observe = observe or (lambda t, links: None)
        observe(1.0, links)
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

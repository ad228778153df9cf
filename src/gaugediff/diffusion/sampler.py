"""The reverse process: what every sampler is, and the predictor-corrector loop of the paper's Algorithm 2."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.problems import InputError, require_count, require_positive, require_times

Corrector = Callable[[Score, float, Field, torch.Generator], Field]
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

    tunable: ClassVar[Sequence[str]] = ()
    """The settings that a tuning solves for together. A change to one ends what `tuned_on` claims."""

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
        self, model: Score, links: Field | Tensor, rng: torch.Generator, observe: Observer | None = None
    ) -> Any:
        """`Samples` for a field, and for a tensor the links, with their log weights if there are any.

        `observe(t, field)` is called at the start and after each step.
        """
        if isinstance(links, Tensor):
            samples = self(model, model.pack(links), rng, observe)
            drawn = samples.links.unpack()
            return drawn if samples.log_weights is None else (drawn, samples.log_weights)
        return self.run_from(model, lambda: links, rng, observe or (lambda t, links: None))

    def run_from(
        self, model: Score, start: Callable[[], Field], rng: torch.Generator, observe: Observer
    ) -> Samples:
        """Only `run` then holds the start, whose memory is free after the first step."""

        def observed(links: Field) -> Field:
            observe(1.0, links)
            return links

        self.require_model(model)
        if self.extrapolation:
            if "extrapolation" not in model.condition_names:
                raise InputError(
                    "sampler.extrapolation needs an early readout, as in model=deep with model.shallow > 0"
                )
            model = model.given(extrapolation=(self.extrapolation, self.extrapolation_start))
        return self.run(model, observed(start()), rng, observe)

    @abstractmethod
    def run(self, model: Score, links: Field, rng: torch.Generator, observe: Observer) -> Samples: ...

    def require_model(self, model: Score) -> None:
        """Refuse a model that this sampler cannot run."""
        model.require_noise("this sampler", "sampler")

    def checks(self, model: Score, data: Field, rng: torch.Generator) -> dict[str, tuple[Field, Field]]:
        """For a sampler in stages: what each one makes from true input, and what it should make, by name."""
        return {}

    def correct(self, model: Score, t: float, links: Field, rng: torch.Generator) -> Field:
        """The corrector follows every step but the last."""
        return links if self.corrector is None or t == 0 else self.corrector(model, t, links, rng)


class Predictor(Sampler):
    """A sampler that is one rule for a step."""

    @abstractmethod
    def predict(
        self, model: Score, start: float, end: float, links: Field, rng: torch.Generator
    ) -> Field: ...

    def run(self, model: Score, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        for start, end in self.intervals():
            links = self.correct(model, end, self.predict(model, start, end, links, rng), rng)
            observe(end, links)
        return Samples(links.reunitarise())

"""What a loss is to a training, and ours: denoising score matching."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gaugediff.diffusion.forward import TARGETS, Inside, default_target, noised, squares_inside
from gaugediff.diffusion.schedules import Schedule
from gaugediff.diffusion.score import Score
from gaugediff.diffusion.times import WINDOWS, by_importance, uniform_times
from gaugediff.fields.field import Field
from gaugediff.fields.windows import Window
from gaugediff.physics.theory import Theory
from gaugediff.problems import require_count, unknown
from gaugediff.registry import register

BUILT_IN_LOSS = "score_matching"
_WEIGHTS: dict[str, Callable[[Schedule, Tensor], Tensor]] = {
    "sigma": lambda schedule, t: schedule.variance(t).sqrt(),
    "variance": lambda schedule, t: schedule.variance(t),
    "likelihood": lambda schedule, t: schedule.rate(t),
}
_TIMES = ("uniform", "importance")


@dataclass(frozen=True)
class Terms:
    """For each configuration, (B,). A loss need not know its times or its nats."""

    losses: Tensor
    t: Tensor | None = None
    nats: Tensor | None = None
    """sigma^2 (|s|^2 - 2 s . target) / 2: the loss without its floor. Its mean is minus the number of nats
    by which the score s beats the zero score, so two models differ as their Kullback-Leibler divergences."""


class Loss(ABC):
    monitor = "val/loss"
    """The metric of `validation` that falls as this loss does."""
    holder: Any = None
    """A user's module, or another object with a `state_dict`, that computes the loss."""

    @abstractmethod
    def terms(self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None) -> Terms:
        """For a step of the training."""

    def validation(
        self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None
    ) -> dict[str, Tensor]:
        """Metrics (B,) by name. `val/loss` is the same whatever the loss, so that models can be compared."""
        return {"val/loss": validation_for(model.theory).nats(model, links, rng, inside)}

    def require_theory(self, theory: Theory) -> None:  # noqa: B027
        """Refuse a theory that this loss cannot learn."""

    def require_model(self, model: Score) -> None:
        """Refuse a model that this loss cannot train."""
        self.require_theory(model.theory)

    def left_out(self, model: Score) -> set[Tensor]:
        """The weights that this loss does not train."""
        return set()

    def region_for(self, model: Score, window: Window, count: int) -> Window | None:
        """For a loss that cuts its own windows: the piece that it wants. Its `inside` is then a `Region`."""
        return None


@register("loss", BUILT_IN_LOSS)
@dataclass(frozen=True)
class ScoreMatching(Loss):
    """The mean over components of lambda(t) (score - target)^2.

    noise_steps: the paper's M.
    weight: lambda is sigma_cum (the paper's text), its square (the authors' code), or sigma(t)^2, with
        which the excess loss is the Kullback-Leibler divergence of the reverse process.
    target: the paper's -Gamma / v; that noise corrected for the group's curvature; or its blend with the
        transported force, which is far less noisy at small t. The second is taken with both signs of the
        noise, which at twice the cost cancels the part of a gradient that diverges at small t.
    times: uniform, or by importance with the weights that leave the mean as it is.
    """

    noise_steps: int = 4
    weight: str = "sigma"
    target: str = "paper"
    times: str = "uniform"

    def __post_init__(self) -> None:
        require_count("loss.noise_steps", self.noise_steps)
        for what, name, known in (
            ("loss.weight", self.weight, _WEIGHTS),
            ("loss.target", self.target, TARGETS),
            ("loss.times", self.times, _TIMES),
        ):
            if name not in known:
                raise unknown(what, name, known)

    def require_theory(self, theory: Theory) -> None:
        if self.target == "blend":
            theory.require_known("loss.target=blend", "take loss.target=noise")

    def require_model(self, model: Score) -> None:
        super().require_model(model)
        model.require_noise("score matching", "loss")

    def __call__(self, model: Score, links: Field | Tensor, rng: torch.Generator) -> tuple[Tensor, Any]:
        """The loss of each configuration and its diffusion time, both (B,)."""
        terms = self.terms(model, links if isinstance(links, Field) else model.pack(links), rng)
        return terms.losses, terms.t

    def terms(self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None) -> Terms:
        t, stretch = self._times(model, links, rng, model.windows or WINDOWS)
        losses, nats = self.at(model, t, links, rng, inside)
        return Terms(losses, t, nats) if stretch is None else Terms(losses * stretch, t, nats * stretch)

    def nats(self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None) -> Tensor:
        """`Terms.nats`, at times that do not depend on the network."""
        t, stretch = self._times(model, links, rng, WINDOWS)
        return self.at(model, t, links, rng, inside)[1] * (1 if stretch is None else stretch)

    def _times(
        self, model: Score, links: Field, rng: torch.Generator, windows: Sequence[float]
    ) -> tuple[Tensor, Tensor | None]:
        """Stratified times, and 1 / density if they are drawn by importance."""
        t = uniform_times(links.batch, rng, links.device)
        return (t, None) if self.times == "uniform" else by_importance(t, model.schedule, windows)

    def at(
        self, model: Score, t: Tensor, links: Field, rng: torch.Generator, inside: Inside = None
    ) -> tuple[Tensor, Tensor]:
        """The losses and the nats at given times (B,), in float64."""
        if self.target != "noise":
            return self._once(model, t, links, rng, inside, 1)
        twin = rng.clone_state()
        a, b = self._once(model, t, links, rng, inside, 1), self._once(model, t, links, twin, inside, -1)
        return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2

    def _once(
        self, model: Score, t: Tensor, links: Field, rng: torch.Generator, inside: Inside, sign: int
    ) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            noisy, target = self.noise(model, t, links, rng, inside, sign)
        squares, floor = squares_inside(model(t, noisy), target, inside)
        weight = _WEIGHTS[self.weight](model.schedule, t) / (links.lattice.links * links.group.dimension)
        nats = (squares.detach() - floor.detach()) * model.schedule.rate(t) / 2
        return squares * weight, nats

    def noise(
        self,
        model: Score,
        t: Tensor,
        links: Field,
        rng: torch.Generator,
        inside: Inside = None,
        sign: int = 1,
    ) -> tuple[Field, Field]:
        """U_t, and a target whose mean given U_t is the score."""
        return noised(
            model.theory, model.schedule, t, links, rng, self.target, self.noise_steps, inside, sign
        )


VALIDATION = ScoreMatching(4, "likelihood", "blend", "importance")


def validation_for(theory: Theory) -> ScoreMatching:
    return replace(VALIDATION, target=default_target(theory))


def default_loss(theory: Theory) -> dict[str, Any]:
    """Without a force the target is very noisy at small t, which the paper's weight keeps in check."""
    return {"weight": "likelihood" if theory.is_known else "sigma", "target": default_target(theory)}

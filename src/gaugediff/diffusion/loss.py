"""Denoising score matching."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.forward import heat_walk, random_walk
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.schedules import Schedule
from gaugediff.diffusion.times import WINDOWS, by_importance, uniform_times
from gaugediff.fields.field import Field
from gaugediff.physics.theory import Theory
from gaugediff.problems import require_count, unknown

_WEIGHTS: dict[str, Callable[[Schedule, Tensor], Tensor]] = {
    "sigma": lambda schedule, t: schedule.variance(t).sqrt(),
    "variance": lambda schedule, t: schedule.variance(t),
    "likelihood": lambda schedule, t: schedule.rate(t),
}
_TARGETS = ("paper", "noise", "blend")
_TIMES = ("uniform", "importance")

Inside = np.ndarray | None
"""The links that count, if not all do."""


def _square(field: Field, inside: Inside) -> Tensor:
    """Scaled up to all links."""
    if inside is None:
        return field.dot(field)
    part = field.take(inside)
    return part.dot(part) * (field.lattice.links / len(inside))


@dataclass(frozen=True)
class Terms:
    """For each configuration, (B,)."""

    losses: Tensor
    nats: Tensor
    """sigma^2 (|s|^2 - 2 s . target) / 2: the loss without its floor. Its mean is minus the number of nats
    by which the score s beats the zero score, so two models differ as their Kullback-Leibler divergences."""
    t: Tensor


@dataclass(frozen=True)
class ScoreMatching:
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
            ("loss.target", self.target, _TARGETS),
            ("loss.times", self.times, _TIMES),
        ):
            if name not in known:
                raise unknown(what, name, known)

    def __call__(self, model: ScoreModel, links: Field, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """The loss of each configuration and its diffusion time, both (B,)."""
        terms = self.terms(model, links, rng)
        return terms.losses, terms.t

    def terms(
        self,
        model: ScoreModel,
        links: Field,
        rng: torch.Generator,
        windows: Sequence[float] | None = None,
        inside: Inside = None,
    ) -> Terms:
        """Times are stratified. `windows` shape their density, if they are drawn by importance."""
        t = uniform_times(links.batch, rng, links.device)
        if self.times == "uniform":
            return self.at(model, t, links, rng, inside)
        t, stretch = by_importance(t, model.schedule, windows or WINDOWS)
        terms = self.at(model, t, links, rng, inside)
        return Terms(terms.losses * stretch, terms.nats * stretch, t)

    def at(
        self, model: ScoreModel, t: Tensor, links: Field, rng: torch.Generator, inside: Inside = None
    ) -> Terms:
        """At given times (B,), in float64."""
        if self.target != "noise":
            return self._once(model, t, links, rng, inside, 1)
        twin = rng.clone_state()
        a, b = self._once(model, t, links, rng, inside, 1), self._once(model, t, links, twin, inside, -1)
        return Terms((a.losses + b.losses) / 2, (a.nats + b.nats) / 2, t)

    def _once(
        self, model: ScoreModel, t: Tensor, links: Field, rng: torch.Generator, inside: Inside, sign: int
    ) -> Terms:
        with torch.no_grad():
            noisy, target = self.noise(model, t, links, rng, inside, sign)
        miss = model(t, noisy) - target
        squares = _square(miss, inside)
        weight = _WEIGHTS[self.weight](model.schedule, t) / (links.lattice.links * links.group.dimension)
        return Terms(
            squares * weight, (squares.detach() - _square(target, inside)) * model.schedule.rate(t) / 2, t
        )

    def noise(
        self,
        model: ScoreModel,
        t: Tensor,
        links: Field,
        rng: torch.Generator,
        inside: Inside = None,
        sign: int = 1,
    ) -> tuple[Field, Field]:
        """U_t, and a target whose mean given U_t is the score."""
        if self.target == "paper":
            fractions = torch.linspace(0, 1, self.noise_steps + 1, dtype=t.dtype, device=t.device)
            variances = model.schedule.variance(torch.outer(fractions, t))
            noisy, gamma = random_walk(links, variances.diff(dim=0).sqrt(), rng)
            return noisy, gamma * (-1 / variances[-1])

        variance = model.schedule.variance(t)
        noisy, gamma, factor = heat_walk(links, variance, self.noise_steps, rng, sign)
        if self.target == "noise":
            return noisy, gamma * (-1 / (factor * variance))
        # With K = U_t U_0^†, K F(U_0) K^† has the same mean. The two are mixed by their inverse variances.
        force, kernel = model.theory.noisy_force(links, rng), noisy.product(links, adjoint_right=True)
        stiffness = _square(force, inside).mean() / (links.lattice.links * links.group.dimension)
        trust = 1 / (1 + stiffness * variance)
        transported = (kernel @ force).product(kernel, adjoint_right=True)
        return noisy, transported * trust - gamma * (stiffness * trust / factor)


VALIDATION = ScoreMatching(4, "likelihood", "blend", "importance")
"""The same whatever a model was trained on, so that models can be compared."""


def validation_for(theory: Theory) -> ScoreMatching:
    return VALIDATION if theory.is_known else replace(VALIDATION, target="noise")


def default_loss(theory: Theory) -> dict[str, Any]:
    """Without a force the target is very noisy at small t, which the paper's weight keeps in check."""
    known = theory.is_known
    return {"weight": "likelihood" if known else "sigma", "target": "blend" if known else "noise"}

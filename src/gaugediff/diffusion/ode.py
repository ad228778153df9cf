"""The probability-flow ODE dU/dt = -sigma^2 score U / 2, by two fourth-order Runge-Kutta methods."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from gaugediff.diffusion.sampler import Predictor
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field, fusable
from gaugediff.problems import unknown
from gaugediff.registry import register

Increment = Callable[[float, Field], Field]
"""The step times the algebra-valued velocity, at a fraction of the step."""


@fusable
def runge_kutta_stage(
    links: Field, total: Field, step: Field, stage: Field, ahead: float, weight: float
) -> tuple[Field, Field]:
    """With the slope k = step stage: the next stage project(U + ahead k), and total + weight k."""
    slope = step @ stage
    return links.plus(slope, ahead).project(), total.plus(slope, weight)


def projected_rk4(increment: Increment, links: Field) -> Field:
    """The paper's method: classical RK4 on matrices, with each stage projected onto the group."""
    stage = total = links
    for fraction, ahead, weight in ((0, 0.5, 1 / 6), (0.5, 0.5, 1 / 3), (0.5, 1, 1 / 3)):
        stage, total = runge_kutta_stage(links, total, increment(fraction, stage), stage, ahead, weight)
    # The result is a stage that starts from the sum: project(total + k / 6).
    return runge_kutta_stage(total, total, increment(1, stage), stage, 1 / 6, 0)[0]


def munthe_kaas_rk4(increment: Increment, links: Field) -> Field:
    """RK4 in the algebra, with the two commutators that fourth order needs; [a, b] = 2 algebra(a b)."""
    k1 = increment(0, links)
    k2 = increment(0.5, links.move(k1, 0.5))
    k3 = increment(0.5, links.move(k2.plus((k1 @ k2).algebra(), -0.5), 0.5))
    k4 = increment(1, links.move(k3))
    return links.move((k1 + k4).plus(k2 + k3, 2) - (k1 @ k4).algebra(), 1 / 6)


_INTEGRATORS = {"rk4": projected_rk4, "lie": munthe_kaas_rk4}


@register("sampler", "ode")
@dataclass(frozen=True, kw_only=True)
class ODE(Predictor):
    steps: int = 6
    integrator: str = "rk4"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.integrator not in _INTEGRATORS:
            raise unknown("sampler.integrator", self.integrator, _INTEGRATORS)

    def predict(
        self, model: Score, start: float, end: float, links: Field, rng: torch.Generator | None = None
    ) -> Field:
        def increment(fraction: float, stage: Field) -> Field:
            t = (1 - fraction) * start + fraction * end
            return model(t, stage, (start - end) * model.schedule.rate(t).item() / 2)

        return _INTEGRATORS[self.integrator](increment, links)

    @torch.no_grad()
    def forward(self, model: Score, links: Field) -> Iterator[tuple[float, Field]]:
        """The same flow from data at t = 0 to t = 1."""
        yield 0.0, links
        for end, start in reversed(self.intervals()):
            links = self.predict(model, start, end, links)
            yield end, links

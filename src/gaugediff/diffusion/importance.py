"""Exact sampling: reverse steps whose path has a known density, and so a valid importance weight."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.diffusion.guided import curved_move, fitted_weights, guided_move
from gaugediff.diffusion.modes import shaped_noise
from gaugediff.diffusion.sampler import Observer, Sampler, Samples
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.networks.moments import moments_of
from gaugediff.networks.operations import mix_channels
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import plaquette_kick
from gaugediff.problems import InputError
from gaugediff.registry import register

_GAUSSIAN = 0.45  # up to this variance, the plaquette angles of U(1) seldom wrap around


@register("sampler", "exact")
@dataclass(frozen=True, kw_only=True)
class Exact(Sampler):
    """Steps U -> exp(A) U, with A a Gaussian of mean w score and variance near w, the step's share of v.

    The map (U, A) -> (exp(A) U, -A) preserves the measure, and the way back is A ~ N(0, w).
    So for any network

        log weight = -S(U_final) + sum over steps of log[N(A; 0, w) / q(A | U)].

    The best q has the covariance w (1 + w Hessian). A `guided` step has it for the part of the score along
    the Wilson force: it moves links in turn, each seeing the force of those already moved. The Jacobian
    stays triangular, and the variance of the weights is several times lower for the same steps. For U(1)
    near the data, the noise is shaped in Fourier space instead. A `curved` guide has two more terms, by which
    the force of a plaquette depends on its trace.
    """

    steps: int = 2000
    power: float = 0.8
    guided: bool = True
    curved: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.corrector is not None:
            raise InputError("sampler=exact takes no corrector: the weights would be wrong")
        if self.curved and not self.guided:
            raise InputError("sampler.curved needs sampler.guided=true")

    def _step(
        self, theory: Theory, score: Field, links: Field, noise: Field, share: float, variance: float
    ) -> tuple[Field, Field, Tensor | float]:
        """The links, A, and log |det dA / d noise|."""
        if not self.guided or links.lattice.dimension < 2:
            step = score * share + noise
            return links.move(step), step, 0.0
        if links.group.n == 1 and variance < _GAUSSIAN:
            coupling = theory.stiffness / (2 * links.lattice.dimension - 2)
            shaped, log_jacobian = shaped_noise(noise, score, share, variance, coupling)
            step = shaped.plus(score, share)
            return links.move(step), step, log_jacobian
        # Any function of the state before the step is a valid stiffness. This keeps the Jacobian regular.
        bound = 0.25 / (links.lattice.dimension - 1)
        if self.curved:
            moments = moments_of(links)
            weights = (fitted_weights(moments, score) * share).clamp(-bound, bound)
            drift = mix_channels(moments, weights[:, None, :, None]).plus(score, share)
            return curved_move(links, drift, noise, weights)
        force = plaquette_kick(links, -1.0)
        stiffness = score.dot(force) / force.dot(force).clamp_min(1e-12)  # the least-squares fit
        stiffness = (stiffness * share).clamp(-bound, bound)
        return guided_move(links, score * share - force * stiffness, noise, stiffness)

    def run(self, model: Score, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        model.theory.require_value("sampler=exact")
        log_weights = torch.zeros(links.batch, dtype=torch.float64, device=links.device)
        for start, end in self.intervals():
            variance = model.schedule.variance(start).item()
            share = min(1.0, variance - model.schedule.variance(end).item())
            noise = links.noise(rng, math.sqrt(share))
            score = model(0.7 * start + 0.3 * end, links)  # part of the way cancels a first-order lag
            links, step, log_jacobian = self._step(model.theory, score, links, noise, share, variance)
            # |noise|^2 - |A|^2 as one product, since the two nearly cancel.
            log_weights += (noise - step).dot(noise + step) / (2 * share) + log_jacobian
            links = links.reunitarise()
            observe(end, links)
        return Samples(links, log_weights - model.theory.action(links))

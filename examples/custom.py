"""A network and a corrector from outside the package.

python train.py experiment=examples/custom.yaml plugins=examples/custom.py
"""

import torch
from torch import Tensor, nn

import gaugediff
from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.field import Field


@gaugediff.register("network", "plaquettes")
class Plaquettes(nn.Module):
    """The plaquettes that start with each link, times a learned function of time, in plain PyTorch."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.strength = nn.Sequential(nn.Linear(1, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, t: Tensor, links: Tensor) -> Tensor:
        """(B,), (B, *L, D, N, N) -> (B, *L, D, N, N). The result is projected onto the algebra."""
        u = links.unbind(-3)
        loops = [torch.zeros_like(link) for link in u]
        for mu in range(len(u)):
            for nu in set(range(len(u))) - {mu}:
                ahead = u[nu].roll(-1, 1 + mu)
                above = ahead @ u[mu].roll(-1, 1 + nu).mH @ u[nu].mH
                below = (ahead.mH @ u[mu].mH @ u[nu]).roll(1, 1 + nu)
                loops[mu] = loops[mu] + u[mu] @ (above + below)
        strength = self.strength(t.float()[:, None])
        return -strength.reshape(-1, *[1] * (links.ndim - 1)) * torch.stack(loops, -3)


@gaugediff.register("corrector", "fixed_langevin")
class FixedLangevin:
    """Langevin steps of a fixed size: U -> exp(size score + sqrt(2 size) noise) U."""

    def __init__(self, steps: int = 2, size: float = 0.01) -> None:
        self.steps, self.size = steps, size

    def __call__(self, model: ScoreModel, t: float, links: Field, rng: torch.Generator) -> Field:
        for _ in range(self.steps):
            links = links.move(self.size * model(t, links) + (2 * self.size) ** 0.5 * links.noise(rng))
        return links

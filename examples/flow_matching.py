"""Flow matching along geodesics from Haar noise, with its own network, loss and sampler.

python examples/flow_matching.py
python train.py experiment=examples/flow_matching.yaml plugins=examples/flow_matching.py

The path from a configuration U at t = 0 to Haar noise at t = 1 is U_t = exp(t A) U, where A is the logarithm
of a Haar matrix. The network learns the mean of A given U_t, and the sampler follows that velocity back.
"""

from itertools import pairwise

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

import gaugediff as gd
from gaugediff.training import EnsembleDataModule, ScoreModule


class Flow(gd.nn.Network):
    """Residual layers on the links, of which the last one is read out as a direction in the algebra."""

    def __init__(self, dimension: int, width: int = 4, depth: int = 6) -> None:
        super().__init__()
        channels = [1, *[width] * (depth - 1), 1]
        self.layers = nn.ModuleList(gd.nn.ResidualLayer(a, b, dimension) for a, b in pairwise(channels))
        self.readout = gd.nn.Readout()

    def forward(self, t: Tensor, links):
        channels = links
        for layer in self.layers:
            channels = layer(t, channels, links)
        return self.readout(t, channels, links)


def geodesic_loss(model, links: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """The squared error of the velocity for each configuration, and its time."""
    group, count = model.theory.group, len(links)
    # The paths along A and -A are equally likely, and together they cancel much of the gradient's noise.
    step = group.log(group.haar(links.shape[:-2], rng, links.dtype))
    t = (torch.arange(count, device=rng.device) + torch.rand(1, generator=rng, device=rng.device)) / count
    losses = []
    for a in (step, -step):
        noisy = group.exp(t.view(-1, *[1] * (links.ndim - 1)) * a) @ links
        losses.append((model.velocity(t, noisy) - a).abs().square().flatten(1).mean(1))
    return sum(losses) / 2, t


def midpoint_sampler(model, links: Tensor, rng: torch.Generator, steps: int = 16) -> Tensor:
    """From Haar links at t = 1 to t = 0, by the midpoint rule on the group."""
    exp, size = model.theory.group.exp, 1 / steps
    for k in range(steps, 0, -1):
        middle = exp(-size / 2 * model.velocity(k / steps, links)) @ links
        links = exp(-size * model.velocity((k - 0.5) / steps, middle)) @ links
    return links


if __name__ == "__main__":
    theory = gd.Theory("su3", "16x16", beta=6.0)
    module = ScoreModule(theory, Flow(2), loss=geodesic_loss, sampler=midpoint_sampler)
    data = EnsembleDataModule(theory, algorithm="heatbath", batch_size=16)
    Trainer(max_steps=1500, accelerator="cpu").fit(module, datamodule=data)
    print(gd.judge(theory, module.model.sample(1024)))

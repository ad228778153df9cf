"""What `gaugediff.nn.Rectangles` gains in the 4D networks that start from Haar noise, in short trainings."""

from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

import gaugediff as gd
from gaugediff.analysis.tables import with_error
from gaugediff.fields.field import Field
from gaugediff.networks.layers import ConvStack, learned_share
from gaugediff.training import EnsembleDataModule, ScoreModule
from studies.jobs import Jobs
from studies.markdown import table

_THEORY = gd.Theory("su3", "4x4x4x4", 6.0)
_NETWORKS: dict[str, dict[str, Any]] = {
    "resnet": {"width": 2},
    "loopnet": {},
    "deep": {"blocks": [2, 4], "shallow": 0},
}
_STEPS, _SEEDS = 300, 2
_QUIET: dict[str, Any] = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


class WithRectangles(gd.nn.Network):
    """Another network, with rectangles in the input of each first stack of layers, and in its score."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner, self.last = inner, gd.nn.Rectangles()
        self.firsts = nn.ModuleList()
        for part in getattr(inner, "parts", [inner]):
            self.firsts.append(first := gd.nn.Rectangles())
            stack = next(each for each in part.modules() if isinstance(each, ConvStack))
            stack.register_forward_pre_hook(partial(self._widened, first))

    @staticmethod
    def _widened(layer: nn.Module, _: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        embedding, channels, links = arguments
        return embedding, channels + (layer(embedding, links) - links), links

    def forward(self, t: Tensor, links: Field) -> Field:
        pull = self.last(t, links).product(links, adjoint_right=True).algebra()
        return self.inner(t, links) + pull * learned_share(t, anchored=True)


def _trained(jobs: Jobs, name: str, with_rectangles: bool, seed: int) -> float:
    """The validation loss. The two variants of one seed share their first weights, batches and noise."""
    network = ScoreModule(_THEORY, {"name": name, **_NETWORKS[name]}, seed=seed).model.network
    torch.manual_seed(seed)
    module = ScoreModule(_THEORY, WithRectangles(network) if with_rectangles else network, seed=seed)
    data = EnsembleDataModule(_THEORY, 1024, 128, batch_size=16, algorithm="heatbath", seed=jobs.seed)
    trainer = Trainer(
        max_steps=2 if jobs.quick else _STEPS, accelerator="cpu", check_val_every_n_epoch=99, **_QUIET
    )
    trainer.fit(module, datamodule=data)
    return trainer.validate(module, datamodule=data, verbose=False)[0]["val/loss"]


def rectangles(jobs: Jobs) -> str:
    rows = []
    for name in _NETWORKS:
        without, with_them = (
            np.array(
                [
                    jobs.kept(
                        "rectangles", f"{name} {has} {k}", partial(_trained, jobs, name, has, jobs.seed + k)
                    )
                    for k in range(_SEEDS)
                ]
            )
            for has in (False, True)
        )
        gain = without - with_them
        rows.append(
            [f"`{name}`", f"{without.mean():.0f}", with_error(gain.mean(), gain.std(ddof=1) / _SEEDS**0.5)]
        )
    return table(["Network", "`val/loss` without (nats)", "Gain from rectangles (nats)"], rows)

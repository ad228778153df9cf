"""The LightningModule: one score-matching step, its optimiser and its checkpoint."""

import math
import warnings
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.diffusion.model import ScoreModel
from gaugediff.experiment.checkpoint import Checkpoint
from gaugediff.experiment.schema import Train
from gaugediff.fields.randomness import generator
from gaugediff.networks.soap import SOAP


def one_cycle(done: float, warmup: float) -> float:
    """The rate as a share of its peak: a cosine up from 1/25 until `warmup`, then a cosine down to 0."""
    if done < warmup:
        return 0.04 + 0.96 * math.sin(math.pi / 2 * done / warmup) ** 2
    return math.cos(math.pi / 2 * (done - warmup) / (1 - warmup)) ** 2


class ScoreTraining(LightningModule):
    """Trains for `steps` steps in all. Noise and rate depend on the step alone, so it resumes exactly."""

    def __init__(self, model: ScoreModel, settings: Train, steps: int, resumed: Checkpoint | None) -> None:
        super().__init__()
        self.model, self.settings, self.steps, self.resumed = model, settings, steps, resumed
        self.loss = ScoreMatching(**asdict(settings.loss))
        self.step = resumed.step if resumed else 0
        self.seconds = resumed.seconds if resumed else 0.0
        self.history: list[dict[str, float]] = resumed.training["history"] if resumed else []
        """The rows of metrics.csv so far."""
        self.unlogged: list[Tensor] = resumed.training["unlogged"] if resumed else []
        """The (losses, t) of each step since the last row."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.weights = [weight for weight in self.model.parameters() if weight.requires_grad]
        real = not any(weight.is_complex() for weight in self.weights)
        soap = self.settings.optimizer == "soap" and real
        if self.settings.optimizer == "soap" and not real:
            warnings.warn("SOAP needs real weights, so this network is trained with Adam", stacklevel=1)
        self.descent = SOAP(self.weights) if soap else torch.optim.Adam(self.weights, fused=real)
        if self.resumed:
            self.descent.load_state_dict(self.resumed.training["optimizer"])
        return self.descent

    def transfer_batch_to_device(self, batch: Tensor, device: torch.device, dataloader_idx: int) -> Tensor:
        return batch  # packing moves it

    def training_step(self, links: Tensor, _: int) -> Tensor:
        field = self.model.backend.pack(links)
        rng = generator(self.settings.seed, "noise", self.step, self.global_rank, device=field.device)
        losses, t = self.loss(self.model, field, rng)
        self.unlogged.append(torch.stack([losses.detach().float(), t.to(losses.device).float()]))
        return losses.mean()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self.settings.clip:
            torch.nn.utils.clip_grad_norm_(self.weights, self.settings.clip, foreach=True)
        share = one_cycle(self.step / self.steps, self.settings.warmup)
        for group in optimizer.param_groups:
            group["lr"] = self.settings.learning_rate * share
        self.step += 1

    def checkpoint(self) -> Checkpoint:
        settings = self.settings
        return Checkpoint(
            theory=self.model.theory.to_dict(),
            network=settings.model,
            schedule=settings.schedule,
            sampler=settings.sampler,
            corrector=settings.corrector,
            weights={name: value.cpu() for name, value in self.model.network.state_dict().items()},
            config=asdict(settings) | {"steps": self.steps},
            step=self.step,
            seconds=self.seconds,
            training={
                "optimizer": self.descent.state_dict(),
                "history": self.history,
                "unlogged": self.unlogged,
            },
        )

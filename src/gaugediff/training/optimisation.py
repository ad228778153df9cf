"""Optimisers and learning-rate schedules."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer
from torch import Tensor
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from gaugediff.networks.soap import SOAP

OPTIMIZERS, SCHEDULERS = ("soap", "adam"), ("one_cycle", "constant")
OptimizerChoice = str | Optimizer | Callable[..., Optimizer]
SchedulerChoice = str | Callable[[Optimizer], Any] | None


def make_optimizer(choice: OptimizerChoice, weights: list[Tensor], rate: float) -> Optimizer:
    if isinstance(choice, Optimizer):
        return choice
    if callable(choice):
        takes_rate = "lr" in inspect.signature(choice).parameters and "lr" not in getattr(
            choice, "keywords", {}
        )
        return choice(weights, lr=rate) if takes_rate else choice(weights)
    real = not any(weight.is_complex() for weight in weights)
    if choice == "soap" and not real:
        warnings.warn("SOAP needs real weights, so this network is trained with Adam", stacklevel=1)
    return SOAP(weights, rate) if choice == "soap" and real else Adam(weights, rate, fused=real)


def one_cycle(done: float, warmup: float) -> float:
    """The rate as a share of its peak: a cosine up from 1/25 until `warmup`, then a cosine down to 0."""
    if done < warmup:
        return 0.04 + 0.96 * math.sin(math.pi / 2 * done / warmup) ** 2
    return math.cos(math.pi / 2 * (min(done, 1) - warmup) / (1 - warmup)) ** 2


class OneCycle(LRScheduler):
    """One cycle over the Trainer's steps, or over its `max_time` if that is the only limit.

    Its state is the step alone, so a finished training can go on under a longer cycle.
    """

    def __init__(self, optimizer: Optimizer, trainer: Trainer, warmup: float) -> None:
        self.trainer, self.warmup = trainer, warmup
        self.timer = next((c for c in trainer.callbacks if isinstance(c, Timer)), None)  # type: ignore[attr-defined]
        super().__init__(optimizer)

    @cached_property
    def steps(self) -> float:
        """Asked for late: the estimate opens the loaders, which must come after a checkpoint is restored."""
        endless = self.trainer.max_epochs in (None, -1)
        return self.trainer.max_steps if endless else self.trainer.estimated_stepping_batches

    def _done(self) -> float:
        if self.last_epoch == 0:
            return 0.0
        if 0 < self.steps < math.inf:
            return self.last_epoch / self.steps
        if self.timer is not None and (left := self.timer.time_remaining()) is not None:
            return self.timer.time_elapsed() / (self.timer.time_elapsed() + left)
        return self.warmup * min(1.0, self.last_epoch / 100)  # no end is in sight: rise, and stay

    def get_lr(self) -> list[float | Tensor]:
        return [rate * one_cycle(self._done(), self.warmup) for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        for group, peak, rate in zip(self.optimizer.param_groups, self.base_lrs, self.get_lr(), strict=True):
            group["initial_lr"], group["lr"] = peak, rate


def make_scheduler(
    choice: SchedulerChoice, optimizer: Optimizer, trainer: Trainer, warmup: float, monitor: str
) -> dict[str, Any] | None:
    """Lightning's description of a scheduler, which by default advances with every step."""
    if choice in (None, "constant"):
        return None
    made = choice(optimizer) if callable(choice) else OneCycle(optimizer, trainer, warmup)
    if isinstance(made, Mapping):
        return dict(made)
    if isinstance(made, ReduceLROnPlateau):
        return {"scheduler": made, "monitor": monitor, "strict": False}
    return {"scheduler": made, "interval": "step"}

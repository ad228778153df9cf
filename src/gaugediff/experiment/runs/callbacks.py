"""What a command does around the training steps. Most steps trigger none of it."""

import math
import signal
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from gaugediff.experiment.console import Terminated, handling, progress, say
from gaugediff.networks.axes import axes_in_words, classes_in
from gaugediff.problems import Diverged
from gaugediff.storage.checkpoint import save
from gaugediff.training.trainers import planned_steps

TIME_BINS = 10
BIN_NAMES = [f"loss_by_time/{k / TIME_BINS:.1f}-{(k + 1) / TIME_BINS:.1f}" for k in range(TIME_BINS)]
_NO_TIME = -1.0
_STOPS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2)


def _on_any_rank(trainer: Trainer, condition: bool) -> bool:
    return (
        trainer.strategy.reduce_boolean_decision(condition, all=False)
        if trainer.world_size > 1
        else condition
    )


def _require_finite(trainer: Trainer, tensors: list[Tensor]) -> None:
    if _on_any_rank(trainer, not all(tensor.isfinite().all() for tensor in tensors)):
        raise Diverged(
            f"training diverged by step {trainer.global_step}: the loss or the weights are not finite. "
            "The last good checkpoint is kept; try a lower learning_rate"
        )


class WholeFiles(TorchCheckpointIO):
    """A checkpoint appears whole or not at all, also when the disk is full."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save(checkpoint, Path(path), overwrite=True)


class AfterSteps(Callback):
    """Calls `after_step` once for each step of the optimiser, however many batches that takes."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._step = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if trainer.global_step != self._step:
            self._step = trainer.global_step
            self.after_step(trainer, pl_module)

    def after_step(self, trainer: Trainer, pl_module: Any) -> None:
        raise NotImplementedError


class Progress(AfterSteps):
    """One bar for all steps, which is quiet in a log file."""

    bar = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        if (classes := classes_in(pl_module)) and trainer.is_global_zero:
            say(f"note: the axes {axes_in_words(classes)} differ, so each has weights of its own")
        total = planned_steps(trainer)
        options = {"initial": trainer.global_step, "disable": trainer.global_rank > 0}
        self.bar = progress("training", int(total) if total < math.inf else None, " steps", **options)

    def after_step(self, trainer: Trainer, pl_module: Any) -> None:
        if self.bar is not None:
            self.bar.update()

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.bar is not None and (name := pl_module.loss.monitor) in trainer.callback_metrics:
            self.bar.set_postfix_str(f"{name} {trainer.callback_metrics[name]:.5g}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class LossLog(AfterSteps):
    """The rate, and the mean of the optimised loss since the last row, in all and by diffusion time."""

    def __init__(self, every: int) -> None:
        self.every, self.rate = every, 0.0
        self.unlogged: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return {"unlogged": self.unlogged}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.unlogged = state_dict["unlogged"]

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        self.rate = float(optimizer.param_groups[0]["lr"])

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        losses, t = outputs["losses"].float(), outputs["t"]
        self.unlogged.append(
            torch.stack([losses, torch.full_like(losses, _NO_TIME) if t is None else t.float()])
        )
        super().on_train_batch_end(trainer, pl_module)

    def after_step(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.global_step % self.every == 0 or trainer.global_step == trainer.max_steps:
            self._record(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.unlogged:
            self._record(trainer)

    def _record(self, trainer: Trainer) -> None:
        pairs, self.unlogged = self.unlogged, []
        _require_finite(trainer, pairs)
        losses, times = np.hstack([pair.cpu().double().numpy() for pair in pairs])
        bins = np.minimum(times * TIME_BINS, TIME_BINS - 1).astype(int)
        by_time = {BIN_NAMES[k]: float(losses[bins == k].mean()) for k in np.unique(bins) if k >= 0}
        for logger in trainer.loggers:
            logger.log_metrics(
                {"loss": float(losses.mean()), "learning_rate": self.rate, **by_time}, trainer.global_step
            )


class Saver(AfterSteps):
    """Writes the checkpoint at the start, now and then, at the end, and on a signal to stop.

    The last one is marked with `length`, so that a training that stopped early is known to be finished.
    """

    def __init__(self, path: Path, every: int, length: Mapping[str, Any]) -> None:
        self.path, self.every, self.length = path, every, dict(length)
        self.signal: int | None = None
        self._stopping, self._finished, self._saved = False, False, -1
        self._handlers: ExitStack | None = None
        self._earlier: dict[int, Callable[..., Any] | int | None] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"finished": self.length if self._finished else None}

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._earlier = {number: signal.getsignal(number) for number in _STOPS}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        # Lightning's handler sends to the other ranks from wherever it interrupts, which can hang them.
        self._handlers = ExitStack()
        self._handlers.enter_context(handling(_STOPS, lambda number: setattr(self, "signal", number)))
        if not trainer.global_step:
            self._save(trainer, pl_module)

    def after_step(self, trainer: Trainer, pl_module: Any) -> None:
        self._stopping = _on_any_rank(trainer, self.signal is not None)
        if self._stopping or trainer.global_step % self.every == 0:
            self._save(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (
            trainer.global_step == self._saved and not trainer.sanity_checking
        ):  # other callbacks have moved on
            self._save(trainer, pl_module)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        if self._stopping:  # only now are the step's logs and validation done
            self._stop()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._finished = True
        self._save(trainer, pl_module)
        if _on_any_rank(trainer, self.signal is not None):
            self._stop()
        self.on_exception()

    def on_exception(self, *_: Any) -> None:
        if self._handlers is not None:
            self._handlers.close()
        self._handlers = None

    def _stop(self) -> None:
        number = self.signal or signal.SIGTERM
        if number == signal.SIGUSR2 and callable(earlier := self._earlier[number]):
            earlier(number, None)  # submitit's, which queues the job again
        raise Terminated(number)

    def _save(self, trainer: Trainer, pl_module: Any) -> None:
        _require_finite(trainer, list(pl_module.parameters()))
        trainer.save_checkpoint(self.path, weights_only=False)
        self._saved = trainer.global_step

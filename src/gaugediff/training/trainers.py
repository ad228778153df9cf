"""What a Trainer's limits and callbacks mean for a training, and those that would spoil it in silence.

What Lightning or torch refuse by themselves needs no check here.
"""

import math
import warnings
from typing import Any, TypeVar

from lightning.pytorch import Trainer, callbacks, strategies

from gaugediff.problems import InputError

Kind = TypeVar("Kind")

_FINDERS = (callbacks.LearningRateFinder, callbacks.BatchSizeFinder)
_SHARDING = (strategies.FSDPStrategy, strategies.DeepSpeedStrategy, strategies.ModelParallelStrategy)


def callbacks_of(trainer: Trainer, kind: type[Kind]) -> list[Kind]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]  # type: ignore[attr-defined]


def searches_at_start(callback: Any) -> bool:
    """Whether it is a finder that runs before Lightning has restored a checkpoint's steps and optimiser."""
    return any(type(callback).on_fit_start is finder.on_fit_start for finder in _FINDERS)


def accumulated_in(trainer: Trainer, epoch: int) -> int:
    """The batches of one step."""
    for scheduler in callbacks_of(trainer, callbacks.GradientAccumulationScheduler):
        return scheduler.get_accumulate_grad_batches(epoch)
    return trainer.accumulate_grad_batches


def steps_in(trainer: Trainer, epochs: int) -> float:
    """The optimiser's steps in the first epochs. Lightning's estimate misses a schedule of accumulation."""
    if (batches := trainer.num_training_batches) == math.inf:
        return math.inf if epochs else 0
    if not callbacks_of(trainer, callbacks.GradientAccumulationScheduler):
        return epochs * math.ceil(batches / trainer.accumulate_grad_batches)
    return sum(math.ceil(batches / accumulated_in(trainer, epoch)) for epoch in range(epochs))


def _has_epochs(trainer: Trainer) -> bool:
    return trainer.max_epochs not in (None, -1)


def planned_steps(trainer: Trainer) -> float:
    """Infinite if neither steps nor epochs are limited. It may open the loaders."""
    steps = trainer.max_steps if trainer.max_steps >= 0 else math.inf
    if not _has_epochs(trainer):
        return steps
    if trainer.train_dataloader is None:
        trainer.fit_loop.setup_data()
    return min(steps, steps_in(trainer, trainer.max_epochs or 0))


def require_workable(trainer: Trainer) -> None:
    """What shows from the Trainer alone, and so before any data are made."""
    if isinstance(trainer.strategy, _SHARDING):
        raise InputError(f"{type(trainer.strategy).__name__} would split the weights: take strategy=ddp")
    for unit in () if trainer.fast_dev_run else ("steps", "epochs"):  # type: ignore[attr-defined]
        least, most = getattr(trainer, f"min_{unit}") or 0, getattr(trainer, f"max_{unit}")
        if most is not None and 0 < most < least:
            raise InputError(f"min_{unit}={least} cannot be met, since the training ends after {most} {unit}")
    may_stop = any(callbacks_of(trainer, kind) for kind in (callbacks.Timer, callbacks.EarlyStopping))
    if may_stop and trainer.max_epochs == -1 and callbacks_of(trainer, callbacks.StochasticWeightAveraging):
        # After a stop before the average begins, Lightning would end with the initial weights.
        raise InputError(
            "StochasticWeightAveraging needs to know the number of epochs: give the Trainer max_epochs"
        )
    if callbacks_of(trainer, callbacks.WeightAveraging) and any(
        saver.save_weights_only for saver in callbacks_of(trainer, callbacks.ModelCheckpoint)
    ):
        warnings.warn("with save_weights_only, Lightning saves the weights without averaging", stacklevel=1)


def require_fitting(trainer: Trainer) -> None:
    """Once the callbacks are set up."""
    require_workable(trainer)
    for finder in filter(searches_at_start, callbacks_of(trainer, callbacks.Callback)):
        if trainer.ckpt_path is not None:
            raise InputError(f"{type(finder).__name__} would restart a resumed training: leave it out")


def require_averaging_in_time(trainer: Trainer) -> None:
    """An average that never begins holds the initial weights, with which Lightning would end the training."""
    for swa in callbacks_of(trainer, callbacks.StochasticWeightAveraging):
        # With a number of epochs, it hands over its average only after the last one.
        needed = steps_in(trainer, trainer.max_epochs or 0) if _has_epochs(trainer) else 0
        if 0 <= trainer.max_steps < max(needed, steps_in(trainer, swa.swa_start) + 1):
            raise InputError(
                f"the limit of {trainer.max_steps} steps ends the training too early for "
                "StochasticWeightAveraging: limit it by max_epochs alone"
            )
    for ema in callbacks_of(trainer, callbacks.EMAWeightAveraging):
        steps, start, every = (
            planned_steps(trainer),
            ema.update_starting_at_step or 0,
            ema.update_every_n_steps,
        )
        by_step = every > 0 and math.ceil(start / every) * every < steps
        epoch = ema.update_starting_at_epoch
        if not (by_step or (epoch is not None and steps_in(trainer, epoch) < steps)):
            raise InputError(f"EMAWeightAveraging would not begin within the training's {steps} steps")

"""Judging samples while a model trains."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor

from gaugediff.analysis.errors import Series
from gaugediff.analysis.judging import needs_reference
from gaugediff.analysis.series import series_of
from gaugediff.analysis.verdict import Verdict, judge
from gaugediff.arrays import as_tensor
from gaugediff.diffusion.drawing import draw
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import QUICK_SAMPLER, build_sampler, is_function
from gaugediff.diffusion.sampler import Sampler
from gaugediff.functions import FunctionChoice, function_part
from gaugediff.montecarlo.generation import run_chains
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.physics.observables import ObservableChoice, Observables, chosen_observables, observables_for
from gaugediff.physics.theory import Theory
from gaugediff.problems import Diverged, require_count
from gaugediff.training.trainers import callbacks_of
from gaugediff.values import scalar


@contextmanager
def _averaged(trainer: Trainer) -> Iterator[None]:
    """With the weights that validation sees and that checkpoints keep."""
    with ExitStack() as stack:
        for averaging in callbacks_of(trainer, WeightAveraging):
            averaging.on_validation_epoch_start(trainer, trainer.lightning_module)
            stack.callback(averaging.on_validation_epoch_end, trainer, trainer.lightning_module)
        yield


def _weights_of(model: ScoreModel) -> list[Tensor]:
    return [weight.detach().to("cpu", copy=True) for weight in model.parameters()]


class SampleCallback(Callback):
    """Draws a few cheap samples now and then and after the last step, and logs how far off they are.

    The metrics are `monitor/worst_bias` and `monitor/<observable>/{mean,reference,bias}`, and `verdict` is
    the latest judgement. The noise is the same each time, so the curves show the network's changes alone.

    Args:
        every_n_steps: Optimiser steps between two looks.
        samples: How many to draw.
        sampler: The default is four steps of the ODE, or the model's own sampler if that is your function.
        observables: More than the standard ones, as for `measure`.
        reference: Links to compare with where there are no exact values, or how many Monte Carlo makes.
        batch_size: Samples that are drawn at once.
        seed: Decides the noise and the Monte Carlo.
    """

    def __init__(
        self,
        every_n_steps: int = 500,
        samples: int = 64,
        sampler: FunctionChoice | None = None,
        *,
        observables: ObservableChoice = (),
        reference: Tensor | Series | int = 256,
        batch_size: int = 64,
        seed: int = 0,
    ) -> None:
        self.every_n_steps = require_count("every_n_steps", every_n_steps)
        self.samples, self.batch_size = (
            require_count("samples", samples, 2),
            require_count("batch_size", batch_size),
        )
        self.sampler = build_sampler(function_part("sampler", sampler)) if sampler else None
        self.observables = chosen_observables(observables)
        self.reference, self.seed = as_tensor(scalar(reference)), scalar(seed)
        self.verdict: Verdict | None = None
        self._last, self._weights = 0, list[Tensor]()
        self._measured: dict[Theory, Series] = {}  # a further training may be of another theory

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._last, self._weights = trainer.global_step, []
        if isinstance(self.reference, Tensor):
            pl_module.model.theory.require_fit(self.reference)
        self._sampler_for(pl_module.model).require_model(pl_module.model)

    def _sampler_for(self, model: ScoreModel) -> Sampler:
        """A user's method need not have our ODE."""
        if self.sampler is None and (is_function(model.recipe.sampler) or not model.method.reaches_noise):
            return build_sampler(model.recipe.sampler, model.recipe.corrector)
        return self.sampler or build_sampler(QUICK_SAMPLER)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if trainer.global_step % self.every_n_steps == 0 or trainer.global_step == trainer.max_steps:
            # For other callbacks. Loggers have it already, whatever `log_every_n_steps` is.
            pl_module.log_dict(self._look(trainer, pl_module.model), logger=False, batch_size=self.samples)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._look(trainer, pl_module.model)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Callbacks that average or prune the weights change them after the last step."""
        if self._weights and not all(map(torch.equal, self._weights, _weights_of(pl_module.model))):
            self._last = -1
            self._look(trainer, pl_module.model)

    def _known(self, model: ScoreModel, names: Observables) -> Series | None:
        backend, reference = model.backend, self._measured.get(model.theory, self.reference)
        if isinstance(reference, int):
            if not (reference and model.theory.is_known and needs_reference(model.theory, names)):
                return None
            reference = run_chains(
                model.theory, reference, fastest_algorithm(model.theory), backend, self.seed, "test"
            )
        if isinstance(reference, Tensor):
            reference = self._measured[model.theory] = series_of(
                reference.split(self.batch_size), backend, names, theory=model.theory, checked=False
            )
        return reference

    def _judged(self, model: ScoreModel) -> dict[str, float]:
        names = observables_for(model.theory, self.observables)
        try:
            drawn = draw(model, self._sampler_for(model), self.samples, self.seed, self.batch_size, "monitor")
        except Diverged:  # no reason to stop a training
            return {"monitor/worst_bias": math.inf}
        weights = None if drawn.log_weights is None else drawn.log_weights.numpy()
        batches = drawn.links.split(self.batch_size)
        series = series_of(batches, model.backend, names, weights, theory=model.theory, checked=False)
        self.verdict = judge(model.theory, series, self._known(model, names))
        return self.verdict.metrics("monitor")

    @torch.no_grad()
    def _look(self, trainer: Trainer, model: ScoreModel) -> dict[str, float]:
        """The first rank does the work, once for each step."""
        if trainer.global_step == self._last:
            return {}
        self._last = trainer.global_step
        with _averaged(trainer):
            self._weights = _weights_of(model)
            metrics = self._judged(model) if trainer.is_global_zero else {}
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics(metrics, trainer.global_step)
        return trainer.strategy.broadcast(metrics)

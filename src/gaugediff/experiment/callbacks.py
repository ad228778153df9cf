"""What happens around the training steps. Most steps trigger none of it, since a step takes milliseconds."""

import signal
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer

from gaugediff.analysis.errors import Series
from gaugediff.analysis.run import Run
from gaugediff.analysis.verdict import judge
from gaugediff.experiment.console import Diverged, Terminated, progress
from gaugediff.experiment.dashboards import log_result, metrics_of
from gaugediff.experiment.evaluation import assess, conclude, draw_raw
from gaugediff.experiment.sampling import draw_batch
from gaugediff.fields.randomness import generator
from gaugediff.physics.observables import measure

TIME_BINS = 10
_BIN_NAMES = [f"loss_by_time/{k / TIME_BINS:.1f}-{(k + 1) / TIME_BINS:.1f}" for k in range(TIME_BINS)]


def _record(trainer: Trainer, pl_module: Any, metrics: dict[str, float]) -> None:
    pl_module.history.append({"step": pl_module.step, **metrics})
    for logger in trainer.loggers:
        logger.log_metrics(metrics, pl_module.step)


def _on_any_rank(trainer: Trainer, condition: bool) -> bool:
    return trainer.strategy.reduce_boolean_decision(condition, all=False)


class LossLog(Callback):
    """The progress bar, and the mean loss since the last row, in all and by diffusion time."""

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        for row in pl_module.history if trainer.logger else []:
            trainer.loggers[0].log_metrics(row, row["step"])

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar = progress(
            "training", pl_module.steps, " steps", initial=pl_module.step, disable=trainer.global_rank > 0
        )
        self.origin = time.perf_counter() - pl_module.seconds

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self.bar.update()
        pl_module.seconds = time.perf_counter() - self.origin
        if pl_module.step % pl_module.settings.log_every and pl_module.step < pl_module.steps:
            return
        losses, times = np.hstack([pair.cpu().double().numpy() for pair in pl_module.unlogged])
        pl_module.unlogged = []
        if _on_any_rank(trainer, not np.isfinite(losses).all()):
            raise _diverged(pl_module)
        bins = np.minimum(times * TIME_BINS, TIME_BINS - 1).astype(int)
        by_time = {_BIN_NAMES[k]: float(losses[bins == k].mean()) for k in np.unique(bins)}
        rate = pl_module.descent.param_groups[0]["lr"]
        _record(trainer, pl_module, {"loss": float(losses.mean()), "learning_rate": rate, **by_time})
        self.bar.set_postfix(loss=f"{losses.mean():.4g}", refresh=False)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


def _diverged(pl_module: Any) -> Diverged:
    return Diverged(
        f"training diverged by step {pl_module.step}: the loss or the weights are not finite. "
        "The last good checkpoint is kept; try a lower learning_rate"
    )


class Monitor(Callback):
    """Judges a few cheap samples now and then, since the loss is mostly noise and says little."""

    def __init__(self, sampler: Any, names: list[str], reference: Series | None) -> None:
        self.sampler, self.names, self.reference = sampler, names, reference

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        settings, model = pl_module.settings, pl_module.model
        if pl_module.step % settings.monitor.every or not trainer.is_global_zero:
            return
        model.eval()
        found = []
        for first in range(0, settings.monitor.samples, settings.sample_batch):
            # The same noise each time, so that the curves show the network's changes alone.
            rng = generator(settings.seed, "monitor", first, device=model.backend.device)
            count = min(settings.sample_batch, settings.monitor.samples - first)
            found.append(
                measure(model.backend.pack(draw_batch(model, self.sampler, count, rng).links), self.names)
            )
        model.train()
        series = Series({name: np.concatenate([batch[name] for batch in found]) for name in self.names})
        metrics = metrics_of(judge(model.theory, series, self.reference), "monitor")
        _record(trainer, pl_module, {name: float(value) for name, value in metrics.items()})


class Saver(Callback):
    """Writes the checkpoint at the start, now and then, at the end, and on SIGTERM or Ctrl-C."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.signal: int | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        # Lightning's handler sends to the other ranks from wherever it interrupts, which can hang them.
        # Lightning puts the earlier handlers back when the training ends.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda number, _: setattr(self, "signal", number))
        self._save(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        stop = self.signal is not None
        if trainer.world_size > 1:
            stop = _on_any_rank(trainer, stop)
        if stop or pl_module.step % pl_module.settings.save_every == 0 or pl_module.step == pl_module.steps:
            self._save(trainer, pl_module)
        if stop:
            raise Terminated(self.signal or signal.SIGTERM)

    def on_train_end(self, *_: Any) -> None:
        if self.signal is not None:
            raise Terminated(self.signal)

    def _save(self, trainer: Trainer, pl_module: Any) -> None:
        numbers = [*pl_module.weights, *pl_module.unlogged]
        if _on_any_rank(trainer, not all(tensor.isfinite().all() for tensor in numbers)):
            raise _diverged(pl_module)
        if trainer.is_global_zero:
            pl_module.checkpoint().write(self.path, overwrite=True)


class FinalEvaluation(Callback):
    """Samples on all ranks after the training. The first one judges, reports and keeps the `run`."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.run: Run | None = None

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        settings, out = pl_module.settings, self.directory / "samples.h5"
        model = pl_module.model.to(trainer.strategy.root_device).eval()
        raw = draw_raw(model, settings, self.directory, out)
        if not trainer.is_global_zero:
            return
        run = assess(model, settings, self.directory, raw, out)
        rows = [row for row in pl_module.history if "loss" in row]
        last = rows[-max(1, len(rows) // 5) :]
        bins = {k: [row[name] for row in last if name in row] for k, name in enumerate(_BIN_NAMES)}
        filled = [k for k in bins if bins[k]]
        run = replace(
            run,
            loss={
                "training": (np.array([row["step"] for row in rows]), np.array([row["loss"] for row in rows]))
            },
            loss_by_time=((np.array(filled) + 0.5) / TIME_BINS, np.array([np.mean(bins[k]) for k in filled])),
            facts={
                **run.facts,
                "training steps": pl_module.step,
                "training seconds": round(pl_module.seconds, 1),
            },
        )
        self.run = conclude(run, settings, self.directory)
        log_result(trainer.loggers, self.run, pl_module.step)

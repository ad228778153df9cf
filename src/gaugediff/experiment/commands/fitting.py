"""One stage of a training: its parts, its checkpoint, and the Trainer's work."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

from gaugediff.compat import stored
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands import training_parts as setup
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.config.layers import LENGTH, lookup
from gaugediff.experiment.config.schema import Train
from gaugediff.experiment.console import say
from gaugediff.experiment.runs.best import BestSoFar, name_apart
from gaugediff.experiment.runs.callbacks import LossLog, Progress, Saver
from gaugediff.experiment.runs.directory import STAGE
from gaugediff.experiment.runs.metrics import LaterStage
from gaugediff.experiment.runs.processes import make_trainer, pass_plugins_on, plain_objections
from gaugediff.problems import InputError
from gaugediff.storage.checkpoint import LAST, Checkpoint, load_states, read_content, save
from gaugediff.storage.source import Source
from gaugediff.training import EnsembleDataModule
from gaugediff.training.trainers import searches_at_start

if TYPE_CHECKING:
    from gaugediff.experiment.commands.session import Session


class Stage:
    """Making it checks its settings. It starts from the weights of the last of the `earlier` stages."""

    def __init__(self, settled: Settled[Train], earlier: Sequence[Stage], name: Path) -> None:
        self.settled, self.earlier, self.name = settled, tuple(earlier), name
        self.module, self.monitors = setup.module_of(settled), setup.monitor_of(settled)
        self.monte_carlo = parts.monte_carlo_of(settled, self.module.theory)
        self.length = {key: str(lookup(asdict(settled.settings), key)) for key in LENGTH}

    def content(self, directory: Path) -> dict[str, Any]:
        """Of its checkpoint. Empty until it has taken a step."""
        content = read_content(directory / self.name) if (directory / self.name).exists() else {}
        return content if content.get("step") else {}

    def steps_done(self, directory: Path) -> int:
        return self.content(directory).get("step", 0)

    def is_finished(self, directory: Path) -> bool:
        return lookup(self.content(directory), "callbacks.Saver.finished") == self.length

    def reference(self) -> Source | None:
        return setup.reference_of(self.settled, self.monte_carlo)

    @cached_property
    def data(self) -> EnsembleDataModule:
        data = setup.data_of(self.settled, self.monte_carlo)
        for monitor in self.monitors:
            if (reference := self.reference()) is not None:
                setup.give_reference(monitor, self.settled, reference, self.module.theory)
        return data

    def _loggers(self, session: Session) -> list[Logger]:
        if not self.earlier:
            return session.loggers
        done = sum(stage.steps_done(session.directory) for stage in self.earlier)
        prefix = f"stage{len(self.earlier) + 1}/" * (self.module.theory != self.earlier[0].module.theory)
        return [LaterStage(logger, done, prefix) for logger in session.loggers]

    def _competes_with(self, other: Stage, monitor: str | None) -> bool:
        """Whether a metric means the same in both. Those of the theory alone do not depend on the loss."""
        if monitor is None or self.module.theory != other.module.theory:
            return False
        same_loss = self.module.hparams["loss"] == other.module.hparams["loss"]
        return same_loss or monitor == "val/loss" or monitor.startswith("monitor/")

    def _going_on(self, saver: ModelCheckpoint, directory: Path) -> list[Callback]:
        """Makes a user's checkpoints go on from the best weights of this stage, or of its last rival."""
        rivals = [*(stage for stage in self.earlier if self._competes_with(stage, saver.monitor)), self]
        name_apart(saver, len(self.earlier) + 1, len(rivals[0].earlier) + 1)
        states = (
            stage.content(directory).get("callbacks", {}).get(saver.state_key) for stage in rivals[::-1]
        )
        return [BestSoFar(saver, state)] if (state := next(filter(None, states), None)) else []

    def _start(self, directory: Path) -> None:
        """From the stage before. The weights of `init` are loaded already, and its other states are not."""
        start = (
            Checkpoint.read(directory / self.earlier[-1].name) if self.earlier else self.settled.checkpoint
        )
        if start is not None:
            load_states(start.states, self.module.holders)
            if self.earlier:
                start.load_into(self.module.model.network)

    def fit(self, session: Session) -> None:
        """Train on from the checkpoint, if there is one."""
        settings, module, path = self.settled.settings, self.module, session.directory / self.name
        data = self.data
        if self.earlier:  # only the first stage's are needed again, by the tuning
            del self.data
        content = self.content(session.directory)
        if lookup(content, "callbacks.Saver.finished") and session.is_first:
            say(f"training on from step {content['step']}")
        self._start(session.directory)
        arguments = setup.trainer_arguments(self.settled, session.directory, session.processes)
        module.config = asdict(settings) | {"steps": arguments["max_steps"]}
        own = setup.own_callbacks(self.settled)
        if content:  # the checkpoint has the rate that a finder has found
            own = [callback for callback in own if not searches_at_start(callback)]
        for kept in [callback for callback in own if isinstance(callback, ModelCheckpoint)]:
            own += self._going_on(kept, session.directory)
        bar = [] if make_trainer(arguments, own).progress_bar_callback else [Progress()]
        module.logs_every_step = bool(own or arguments.get("enable_checkpointing") or not bar)
        saver = Saver(path, settings.save_every, self.length)
        callbacks = [*bar, LossLog(settings.log_every), *self.monitors, *own, saver]
        trainer = make_trainer(arguments, callbacks, self._loggers(session))
        # Lightning puts its checkpoints last, and ours would then hold what they knew before a validation.
        trainer.callbacks.sort(key=lambda callback: callback is saver)  # type: ignore[attr-defined]
        pass_plugins_on(trainer, settings.plugins)
        with plain_objections(), warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.filterwarnings("ignore", module="lightning")  # advice on features that are not used
            if stored.lacks_trainer_state(content):
                data.trainer = trainer
                loop, length = trainer.fit_loop.state_dict(), len(data.train_dataloader())
                path = Path(folder, "last.ckpt")
                save(content | stored.trainer_state(content, loop, module.seed, length), path)
            trainer.fit(module, datamodule=data, ckpt_path=path if content else None, weights_only=True)
        if not saver.path.exists():
            raise InputError(
                "the Trainer took no step: see trainer.limit_train_batches and trainer.max_epochs"
            )


def stages_of(settled: Settled[Train]) -> list[Stage]:
    stages: list[Stage] = []
    for number, each in enumerate([settled, *settled.stages], 1):
        stages.append(Stage(each, stages, Path(STAGE.format(number)) if settled.stages else LAST))
    return stages


def joined(stages: Sequence[Stage], session: Session) -> Checkpoint:
    """The run's checkpoint. After several stages it has the first one's theory and the last one's weights."""
    found = Checkpoint.read(session.directory / LAST) if len(stages) == 1 else _join(stages, session)
    load_states(found.states, stages[0].module.holders)  # that module's model draws the samples
    return found


def _join(stages: Sequence[Stage], session: Session) -> Checkpoint:
    contents = [stage.content(session.directory) for stage in stages]
    whole = contents[-1] | {key: contents[0][key] for key in ("theory", "config", "hyper_parameters")}
    whole |= {key: sum(content[key] for content in contents) for key in ("step", "seconds")}
    if session.is_first:
        save(whole, session.directory / LAST, overwrite=True)
    return Checkpoint.of(whole, session.directory / LAST)

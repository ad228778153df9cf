"""`gaugediff train`: data, training, and then the evaluation."""

import math
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer

from gaugediff.analysis.run import Run
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands import training_parts as setup
from gaugediff.experiment.commands.settle import checkpoint_input, settle
from gaugediff.experiment.config.layers import LENGTH, leaves, lookup
from gaugediff.experiment.config.schema import Train
from gaugediff.experiment.console import Terminated, say
from gaugediff.experiment.runs.assessment import UNCOUNTED, conclude
from gaugediff.experiment.runs.callbacks import BIN_NAMES, TIME_BINS, LossLog, Progress, Saver
from gaugediff.experiment.runs.dashboards import closing, log_result
from gaugediff.experiment.runs.directory import Job, claim, stored_provenance
from gaugediff.experiment.runs.metrics import MetricsFile
from gaugediff.experiment.runs.processes import make_trainer, process_group
from gaugediff.problems import InputError
from gaugediff.storage.checkpoint import LAST, Checkpoint, read_content, save
from gaugediff.training import EnsembleDataModule, ScoreModule
from gaugediff.training.migration import resumable


def _lengthens(stored: Mapping[str, Any], config: Mapping[str, Any], steps: int, done: int) -> bool:
    before, now = (dict(leaves({**tree, "overwrite": None})) for tree in (stored, config))
    changed = {key for key in {*before, *now} if before.get(key) != now.get(key)}
    counts = [(before.get(key), now.get(key)) for key in changed if key != "trainer.max_time"]
    return (
        changed <= set(LENGTH)
        and not 0 <= steps <= done
        and all(a is None or b is None or a < b for a, b in counts)
    )


def _start(settings: Train, job: Job, module: ScoreModule, inputs: dict[str, str], steps: int) -> Any:
    """The first rank's last checks, and its claim of the directory."""
    last = job.directory / LAST
    stored = parts.stored_form(job.directory, settings)
    done = Checkpoint.read(last).step if stored and last.exists() and not settings.overwrite else 0
    if settings.init is not None:
        if job.resuming and last.exists() and Checkpoint.read(last).step:  # it has served
            recorded = stored_provenance(job.directory).get("inputs", {})
            inputs |= {name: stamp for name, stamp in recorded.items() if name.endswith(settings.init)}
        else:
            Checkpoint.read(settings.init).load_into(module.model.network)
            inputs |= checkpoint_input(settings.init)
    if math.isnan(parts.sampling_of(settings, module.model).rehearse().staples) and settings.objective.budget:
        warnings.warn(
            f"{UNCOUNTED}: the objective will be infinite unless objective.budget=null", stacklevel=1
        )
    config = parts.config_of(settings)
    return claim(job, config, stored, inputs, lambda stored: _lengthens(stored, config, steps, done))


def _fit(
    trainer: Trainer, module: ScoreModule, data: EnsembleDataModule, path: Path, content: dict[str, Any]
) -> None:
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.filterwarnings("ignore", module="lightning")  # advice on features that are not used
        if content.get("version") == 1:
            data.trainer = trainer
            upgraded = resumable(content, trainer, module.seed, len(data.train_dataloader()))
            upgraded["callbacks"] = {"LossLog": {"unlogged": content["training"]["unlogged"]}}
            save(upgraded, path := Path(folder, "last.ckpt"))
        trainer.fit(module, datamodule=data, ckpt_path=path if content else None, weights_only=True)


def _with_history(run: Run, metrics: MetricsFile, checkpoint: Checkpoint) -> Run:
    rows = [row for row in metrics.rows() if "loss" in row]
    last = rows[-max(1, len(rows) // 5) :]
    bins = {k: [float(row[name]) for row in last if name in row] for k, name in enumerate(BIN_NAMES)}
    filled = [k for k in bins if bins[k]]
    curves = {name: metrics.curve(name) for name in ("val/loss", "train/loss")}
    return replace(
        run,
        loss={"training": metrics.curve("loss")},
        nats={name: curve for name, curve in curves.items() if len(curve[0])},
        loss_by_time=((np.array(filled) + 0.5) / TIME_BINS, np.array([np.mean(bins[k]) for k in filled])),
        facts={
            **run.facts,
            "training steps": checkpoint.step,
            "training seconds": round(checkpoint.seconds, 1),
        },
    )


def train(settings: Train, directory: Path | Job) -> Run | None:
    """Train and evaluate in `directory`, going on from its checkpoint. The first rank gets the result."""
    job = directory if isinstance(directory, Job) else Job(directory)
    code, files = settle(settings)
    module, dashboard = setup.module_of(settings), setup.dashboard_of(settings)
    monitors, monte_carlo = setup.monitor_of(settings), parts.monte_carlo_of(settings, module.theory, code)
    probe = make_trainer(setup.trainer_arguments(settings, job.directory), setup.own_callbacks(settings))
    first, processes = probe.is_global_zero, probe.world_size
    if processes > 1 and job.sweep and "spawn" not in str(settings.trainer.get("strategy")):
        raise InputError("trainer=ddp cannot be swept: every rank would run the whole sweep")
    loggers = setup.own_loggers(settings)
    with ExitStack() as stack:
        together, fault = stack.enter_context(process_group(probe)), None
        try:
            if first:
                steps = setup.trainer_arguments(settings, job.directory, processes)["max_steps"]
                stack.enter_context(_start(settings, job, module, code | files, steps))
        except InputError as error:
            fault = error
        if together:  # the others wait for the claim, and take the first rank's name for the directory
            job, fault = probe.strategy.broadcast((job, fault))
        if fault is not None:
            raise fault
        if not first:
            parts.stored_form(job.directory, settings)

        path, metrics = job.directory / LAST, MetricsFile(job.directory)
        content = read_content(path) if path.exists() else {}
        content = content if content.get("step") else {}
        arguments = setup.trainer_arguments(settings, job.directory, processes)
        module.config = asdict(settings) | {"steps": arguments["max_steps"]}
        if first:
            metrics.rewind(content.get("step", 0))
            for logger in loggers:
                logger.log_hyperparams(asdict(settings))
            loggers += dashboard.open(job, asdict(settings), content.get("step", 0))
            stack.enter_context(closing(loggers))
        loggers = [metrics, *loggers]
        data = setup.data_of(settings, monte_carlo)
        length = {key: str(lookup(asdict(settings), key)) for key in LENGTH}
        finished = lookup(content, "callbacks.Saver.finished")
        if finished != length:
            if finished and first:
                say(f"training on from step {content['step']}")
            for monitor in monitors:
                setup.give_reference(monitor, settings, monte_carlo)
            own = setup.own_callbacks(settings)
            bar = [] if make_trainer(arguments, own).progress_bar_callback else [Progress()]
            callbacks = [
                *bar,
                LossLog(settings.log_every),
                *monitors,
                *own,
                Saver(path, settings.save_every, length),
            ]
            try:
                _fit(make_trainer(arguments, callbacks, loggers), module, data, path, content)
            except Terminated:
                if first:  # Lightning would kill the first rank on seeing another one fail
                    raise
                return None
        if not path.exists():
            raise InputError(
                "the Trainer took no step: see trainer.limit_train_batches and trainer.max_epochs"
            )
        checkpoint = Checkpoint.read(path)
        checkpoint.load_into(module.model.network)
        model = module.model.to(probe.strategy.root_device).eval()
        run = parts.evaluate(settings, model, monte_carlo, job.directory, job.directory / "samples.h5", first)
        if run is not None:
            run = conclude(_with_history(run, metrics, checkpoint), settings.objective.budget, job.directory)
            log_result(loggers, run, checkpoint.step)
        return run

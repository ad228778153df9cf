"""`gaugediff train`: data, training, and then the evaluation."""

import math
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger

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
from gaugediff.experiment.runs.directory import INCIDENTAL, Job, claim, stored_provenance
from gaugediff.experiment.runs.metrics import MetricsFile
from gaugediff.experiment.runs.processes import make_trainer, process_group
from gaugediff.networks.lines import learn_lines_on
from gaugediff.problems import InputError
from gaugediff.storage.checkpoint import LAST, Checkpoint, read_content, save
from gaugediff.training import EnsembleDataModule, ScoreModule
from gaugediff.training.migration import resumable


def _length(settings: Train) -> dict[str, str]:
    return {key: str(lookup(asdict(settings), key)) for key in LENGTH}


def _lengthens(stored: Mapping[str, Any], config: Mapping[str, Any], steps: int, done: int) -> bool:
    before, now = (dict(leaves({**tree, **dict.fromkeys(INCIDENTAL)})) for tree in (stored, config))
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
            learn_lines_on(module.model.network, module.theory.lattice)
            inputs |= checkpoint_input(settings.init)
    if math.isnan(parts.sampling_of(settings, module.model).rehearse().staples) and settings.objective.budget:
        warnings.warn(
            f"{UNCOUNTED}: the objective will be infinite unless objective.budget=null", stacklevel=1
        )
    config = parts.config_of(settings)
    return claim(job, config, stored, inputs, lambda stored: _lengthens(stored, config, steps, done))


def _fit(
    settings: Train,
    module: ScoreModule,
    data: EnsembleDataModule,
    monitors: Sequence[Callback],
    loggers: Sequence[Logger],
    arguments: Mapping[str, Any],
    path: Path,
    content: dict[str, Any],
) -> None:
    """Train on from the checkpoint's `content`, which is empty at the start."""
    own = setup.own_callbacks(settings)
    bar = [] if make_trainer(arguments, own).progress_bar_callback else [Progress()]
    module.logs_every_step = bool(own or arguments.get("enable_checkpointing") or not bar)
    saver = Saver(path, settings.save_every, _length(settings))
    trainer = make_trainer(arguments, [*bar, LossLog(settings.log_every), *monitors, *own, saver], loggers)
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.filterwarnings("ignore", module="lightning")  # advice on features that are not used
        if content.get("version") == 1:
            data.trainer = trainer
            upgraded = resumable(content, trainer, module.seed, len(data.train_dataloader()))
            upgraded["callbacks"] = {"LossLog": {"unlogged": content["training"]["unlogged"]}}
            save(upgraded, path := Path(folder, "last.ckpt"))
        trainer.fit(module, datamodule=data, ckpt_path=path if content else None, weights_only=True)
    if not saver.path.exists():
        raise InputError("the Trainer took no step: see trainer.limit_train_batches and trainer.max_epochs")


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


@contextmanager
def _claimed(
    settings: Train, job: Job, module: ScoreModule, inputs: dict[str, str], probe: Trainer
) -> Iterator[Job]:
    """The first rank claims the directory. Ranks that were started beside it wait, and take its name."""
    with process_group(probe) as together, ExitStack() as stack:
        fault = None
        try:
            if probe.is_global_zero:
                steps = setup.trainer_arguments(settings, job.directory, probe.world_size)["max_steps"]
                stack.enter_context(_start(settings, job, module, inputs, steps))
        except InputError as error:
            fault = error
        if together:
            job, fault = probe.strategy.broadcast((job, fault))
        if fault is not None:
            raise fault
        if not probe.is_global_zero:
            parts.stored_form(job.directory, settings)  # for a run that has no validation
        yield job


def train(settings: Train, directory: Path | Job) -> Run | None:
    """Train and evaluate in `directory`, going on from its checkpoint. The first rank gets the result."""
    job = directory if isinstance(directory, Job) else Job(directory)
    code, files = settle(settings)
    module, dashboard = setup.module_of(settings), setup.dashboard_of(settings)
    monitors, monte_carlo = setup.monitor_of(settings), parts.monte_carlo_of(settings, module.theory, code)
    probe = make_trainer(setup.trainer_arguments(settings, job.directory), setup.own_callbacks(settings))
    if probe.world_size > 1 and job.sweep and "spawn" not in str(settings.trainer.get("strategy")):
        raise InputError("trainer=ddp cannot be swept: every rank would run the whole sweep")
    first, loggers = probe.is_global_zero, setup.own_loggers(settings)
    with _claimed(settings, job, module, code | files, probe) as job, ExitStack() as stack:
        path, metrics, config = job.directory / LAST, MetricsFile(job.directory), asdict(settings)
        content = read_content(path) if path.exists() else {}
        step, finished = content.get("step", 0), lookup(content, "callbacks.Saver.finished")
        arguments = setup.trainer_arguments(settings, job.directory, probe.world_size)
        module.config = config | {"steps": arguments["max_steps"]}
        if first:
            metrics.rewind(step)
            for logger in loggers:
                logger.log_hyperparams(config)
            loggers += dashboard.open(job, config, step)
            stack.enter_context(closing(loggers))
        loggers = [metrics, *loggers]
        if finished != _length(settings):
            if finished and first:
                say(f"training on from step {step}")
            data = setup.data_of(settings, monte_carlo)
            for monitor in monitors:
                setup.give_reference(monitor, settings, monte_carlo)
            try:
                _fit(settings, module, data, monitors, loggers, arguments, path, content if step else {})
            except Terminated:
                if first:  # Lightning would kill the first rank on seeing another one fail
                    raise
                return None

        checkpoint = Checkpoint.read(path)
        checkpoint.load_into(module.model.network)
        model = module.model.to(probe.strategy.root_device).eval()
        reference = partial(setup.reference_of, settings, monte_carlo)
        run = parts.evaluate(settings, model, reference, job.directory, job.directory / "samples.h5", first)
        if run is not None:
            run = _with_history(run, metrics, checkpoint)
            run, figures = conclude(run, settings.objective.budget, job.directory)
            log_result(loggers, run, figures, checkpoint.step)
        return run

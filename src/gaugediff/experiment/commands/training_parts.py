"""From settled settings to the module, the data, the callbacks and the Trainer's arguments."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    BatchSizeFinder,
    GradientAccumulationScheduler,
    ModelCheckpoint,
    ModelPruning,
)
from lightning.pytorch.loggers import Logger

from gaugediff.conversion import as_declared
from gaugediff.diffusion.model import ScoreModel, build_model
from gaugediff.diffusion.own_sampler import QUICK_SAMPLER
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.commands.trials import rehearse_loss, require_training_memory
from gaugediff.experiment.config.extras import require_extra
from gaugediff.experiment.config.schema import TRAINING_FILES, Train
from gaugediff.experiment.runs.assessment import measured_reference
from gaugediff.experiment.runs.dashboards import Dashboard
from gaugediff.experiment.runs.ensembles import MonteCarlo
from gaugediff.experiment.runs.memory import require_memory
from gaugediff.experiment.runs.plugins import imported, imported_observables, instantiate
from gaugediff.experiment.runs.processes import listed
from gaugediff.experiment.runs.userdata import files_ensemble
from gaugediff.physics.actions import UNKNOWN
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import call
from gaugediff.storage.checkpoint import LAST
from gaugediff.storage.repeats import require_apart
from gaugediff.storage.source import Slice, Source
from gaugediff.training import EnsembleDataModule, SampleCallback, ScoreModule
from gaugediff.training.data import VALIDATION_CHAINS, VALIDATION_SEED, validation_size
from gaugediff.training.models import seeded
from gaugediff.training.optimisation import make_optimizer

# Without these checks and those of `_fault_of`, the run would go on and give no sign.
_PYTHON_ONLY = {
    BatchSizeFinder: "would change the batch_size that the run records and resumes with: use it in Python",
    ModelPruning: "would lose its masks when the run resumes: use it in Python",
}


def _factory(setting: str, choice: Any) -> Any:
    if isinstance(choice, dict) and "_target_" not in choice:
        raise InputError(f"{setting} is a name, or settings with a _target_, as in {setting}._target_=...")
    return instantiate(setting, choice, partial=True)


def module_of(settled: Settled[Train]) -> ScoreModule:
    """The untrained module. Building it checks the settings of theory, training and evaluation."""
    settings, backend = settled.settings, settled.backend
    theory = settled.theory.on(None if settled.method.cuts_windows else settings.data.window)

    def build(on: Theory) -> ScoreModel:
        with seeded(settings.seed, "weights"):
            network = (
                parts.own_network(settings.model, on) if "_target_" in settings.model else settings.model
            )
            model = build_model(on, network, settings.schedule, backend, settings.betas)
        model.recipe = replace(model.recipe, network=settings.model)
        return model

    require_memory(settled.theory, backend, chains=min(settings.chains, settings.data.train or 0))
    parts.check_evaluation(settled, theory)
    models = [build(theory.on(lattice)) for lattice in (None, *settings.data.lattices)]
    parts.check_model(settled, models[0])
    optimizer = _factory("optimizer", settings.optimizer)
    scheduler = _factory("scheduler", settings.scheduler)
    sampler, corrector = parts.sampling_parts(settled)
    module = ScoreModule(
        theory,
        models[0],
        loss=imported("loss", settings.loss) if isinstance(settings.loss, dict) else asdict(settings.loss),
        optimizer=optimizer,
        learning_rate=settings.learning_rate,
        scheduler=scheduler,
        warmup=settings.warmup,
        clip=settings.clip,
        sampler=sampler,
        corrector=corrector,
        backend=settings.backend,
        seed=settings.seed,
    )
    if callable(optimizer) or callable(scheduler):
        try:
            made = make_optimizer(optimizer, list(module.parameters()), settings.learning_rate)
            if callable(scheduler):
                scheduler(made)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot build the optimizer or the scheduler: {error}") from None
    require_training_memory(settled, module)
    if isinstance(settings.loss, dict) or module.model.method.loss:
        _rehearse_loss(settled, module)
    return module


def _rehearse_loss(settled: Settled[Train], module: ScoreModule) -> None:
    """A user's loss shows its faults before any data are made."""
    metrics = rehearse_loss(settled, module)
    watched = [getattr(callback, "monitor", None) for callback in own_callbacks(settled)]
    if "val/loss" in watched and "val/loss" not in metrics:
        raise InputError(
            "a callback watches val/loss, which a cascade or a loss without model.noise does not have: "
            "set the callback's monitor=val/own_loss"
        )


def _counts(settled: Settled[Train]) -> tuple[int, int]:
    """The configurations for training and for validation."""
    settings = settled.settings
    train, val = settings.data.train, settings.data.val
    if train is not None:
        return train, validation_size(train, val, own=False)
    total = len(settled.data or ())
    if val is None and settings.test and settings.action == UNKNOWN and settings.reference is None:
        val = min(settings.test, total // 5)  # they are the reference too
    val = validation_size(total, val, own=True)
    return total - val, val


def trainer_arguments(settled: Settled[Train], directory: Path, processes: int = 1) -> dict[str, Any]:
    """Without callbacks and loggers."""
    settings = settled.settings
    given = {key: value for key, value in settings.trainer.items() if key not in ("callbacks", "logger")}
    given = instantiate("trainer", given)
    kind, _, index = settings.device.partition(":")
    accumulated = require_count("trainer.accumulate_grad_batches", given.get("accumulate_grad_batches", 1))
    (train, val), steps = _counts(settled), settings.steps
    if settings.epochs is not None:
        steps = math.ceil(
            settings.epochs
            * train
            * max(1, len(settings.betas))
            / (settings.batch_size * processes * accumulated)
        )
    arguments = {
        "accelerator": kind,
        "num_nodes": require_count("trainer.nodes", given.pop("nodes", 1)),
        "max_steps": steps or -1,
        "max_epochs": -1,
        "log_every_n_steps": settings.log_every,
        "default_root_dir": directory / "checkpoints",
    }
    if "check_val_every_n_epoch" not in given and not isinstance(given.get("val_check_interval"), float):
        arguments |= {"val_check_interval": settings.val_every * accumulated, "check_val_every_n_epoch": None}
    arguments |= {key: value for key, value in given.items() if value is not None or key not in arguments}
    return (
        arguments | ({"devices": [int(index)]} if index else {}) | ({} if val else {"limit_val_batches": 0})
    )


def own_callbacks(settled: Settled[Train]) -> list[Callback]:
    settings = settled.settings
    named = {f"callbacks.{name}": node for name, node in settings.callbacks.items()}
    named |= {
        f"trainer.callbacks.{k}": node for k, node in enumerate(_nodes(settings.trainer.get("callbacks")))
    }
    callbacks = []
    for setting, node in named.items():
        if node is not None:
            callbacks.append(instantiate(setting, node))
            if fault := _fault_of(callbacks[-1], settled):
                raise InputError(f"{setting} {fault}")
    return callbacks


def _fault_of(callback: object, settled: Settled[Train]) -> str | None:
    """Why a command cannot run with this callback."""
    settings = settled.settings
    if not isinstance(callback, Callback):
        return "needs a _target_ that is a Lightning callback"
    watched = str(getattr(callback, "monitor", None))
    if watched.startswith("val/") and not _counts(settled)[1]:
        return f"watches {watched}, and there are no validation data: set data.val"
    if watched.startswith("val/") and settings.trainer.get("limit_val_batches") == 0:
        return f"watches {watched}, which trainer.limit_val_batches=0 turns off"
    if isinstance(callback, GradientAccumulationScheduler) and settings.epochs is not None:
        return "changes the steps that epochs stands for: give trainer.max_epochs or steps"
    if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
        partial = callback.save_last == "link" or (callback.save_last and callback.save_weights_only)
        if callback.filename == LAST.stem or (partial and not callback._enable_version_counter):
            return f"would replace {LAST}, from which the run resumes: give it a dirpath"
    return next((reason for kind, reason in _PYTHON_ONLY.items() if isinstance(callback, kind)), None)


def _nodes(value: Any) -> list[Any]:
    return [value] if isinstance(value, dict) and "_target_" in value else listed(value)


def dashboard_of(settings: Train) -> Dashboard:
    """Ours, which is none beside a logger of the user's."""
    if "_target_" in settings.logger or settings.trainer.get("logger") is False:
        return Dashboard("csv")
    dashboard = call(Dashboard, "logger", as_declared(Dashboard, "logger", settings.logger))
    if dashboard.name == "tensorboard":
        require_extra("tensorboard")
    return dashboard


def own_loggers(settings: Train) -> list[Logger]:
    nodes = [settings.logger] if "_target_" in settings.logger else []
    loggers = [instantiate("logger", node) for node in (*nodes, *_nodes(settings.trainer.get("logger")))]
    if not all(isinstance(logger, Logger) for logger in loggers):
        raise InputError("logger needs a _target_ that is a Lightning logger")
    return loggers


def reference_of(settled: Settled[Train], monte_carlo: MonteCarlo) -> Source | None:
    """For an unknown action it is the held-out files."""
    if monte_carlo.theory.is_known or settled.reference is not None or settled.data is None:
        return parts.reference_of(settled, monte_carlo)
    train, val = _counts(settled)
    if not settled.settings.test or val < 2:
        return None
    return Slice(files_ensemble(settled.data, settled.settings.cache), range(train, train + val))


def data_of(settled: Settled[Train], monte_carlo: MonteCarlo) -> EnsembleDataModule:
    """The ensembles are made now, since other ranks would time out waiting for a long generation."""
    settings, theory = settled.settings, settled.theory
    cache, (train, val) = settings.cache, _counts(settled)

    def made(stream: str, count: int, **changes: Any) -> Any:
        by_beta = {
            beta: replace(monte_carlo, theory=theory.at(beta), **changes).cached(cache, stream, count)
            for beta in settings.betas or [theory.beta]
        }
        return by_beta if settings.betas else by_beta[theory.beta]

    if settled.data is not None:
        ensemble, validation = files_ensemble(settled.data, cache), val
    else:
        ensemble = made("train", train)
        validation = val and made("validation", val, seed=VALIDATION_SEED, chains=VALIDATION_CHAINS)
    others = [
        replace(monte_carlo, theory=theory.on(lattice)).cached(cache, "train", settings.data.lattices_train)
        for lattice in settings.data.lattices
    ]
    data = EnsembleDataModule(
        theory,
        ensemble,
        validation,
        batch_size=settings.batch_size,
        others=others,
        others_every=settings.data.lattices_every,
        seed=settings.seed,
        betas=settings.betas,
        window=settings.data.window,
        margin=settings.data.margin,
    )
    if (settled.data or settled.reference) and not settings.betas and settings.reference != TRAINING_FILES:
        reference = parts.reference_of(settled, monte_carlo)
        if reference and reference.lattice == theory.lattice:
            require_apart(reference.batches(), ensemble.batches(), "the training files and the reference")
    return data


def monitor_of(settled: Settled[Train]) -> list[SampleCallback]:
    """Without its reference, which takes time to make."""
    settings, sampler = settled.settings, settled.settings.monitor.sampler
    monitor = SampleCallback(
        settings.monitor.every or 1,
        settings.monitor.samples,
        None if sampler == QUICK_SAMPLER else imported("monitor.sampler", sampler),
        observables=imported_observables(settings.observables),
        reference=0,
        batch_size=settings.sample_batch,
        seed=settings.seed,
    )
    return [monitor] if settings.monitor.every else []


def give_reference(monitor: SampleCallback, settled: Settled[Train], source: Source, theory: Theory) -> None:
    names, size = parts.observables_of(settled, theory), settled.settings.sample_batch
    monitor.reference = measured_reference(source, theory, settled.backend, names, size)

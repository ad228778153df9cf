"""`gaugediff train`: data, training, and then the evaluation."""

import gc
import logging
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from gaugediff.analysis.run import Run
from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.diffusion.model import ScoreModel, build_model
from gaugediff.experiment.callbacks import FinalEvaluation, LossLog, Monitor, Saver
from gaugediff.experiment.checkpoint import LAST, Checkpoint
from gaugediff.experiment.console import Terminated
from gaugediff.experiment.dashboards import check_dashboard, open_loggers
from gaugediff.experiment.datamodule import EnsembleData
from gaugediff.experiment.evaluation import check_evaluation, observables_of, reference_of, series_of
from gaugediff.experiment.memory import require_memory, require_training_memory
from gaugediff.experiment.module import ScoreTraining
from gaugediff.experiment.resolve import backend_of, load_plugins, theory_of
from gaugediff.experiment.rundir import claim
from gaugediff.experiment.sampling import rehearse
from gaugediff.experiment.schema import Train
from gaugediff.experiment.userdata import adopt_files
from gaugediff.fields.randomness import generator
from gaugediff.registry import build


def prepare(settings: Train) -> ScoreModel:
    """Check all settings, bring them to their canonical form, and build the untrained model."""
    load_plugins(settings)
    if settings.data.path is not None:
        adopt_files(settings)
    theory, backend = theory_of(settings), backend_of(settings)
    require_memory(theory, backend, chains=min(settings.chains, settings.data.train or 0))
    check_evaluation(settings, theory)
    check_dashboard(settings.logger)
    ScoreMatching(**vars(settings.loss))
    _monitor_sampler(settings)
    with torch.random.fork_rng(devices=[]):
        require_training_memory(settings, theory, backend)
        torch.manual_seed(generator(settings.seed, "weights").initial_seed())
        return build_model(theory, settings.model, settings.schedule, backend)


def _monitor_sampler(settings: Train) -> object:
    return build("sampler", settings.monitor.sampler, corrector=build("corrector", {"name": "none"}))


def make_trainer(
    settings: Train, steps: int, callbacks: Sequence[Callback] = (), loggers: Sequence[Logger] = ()
) -> Trainer:
    """A Trainer for `steps` steps. Lightning's own bar, checkpoints and logging of each step are off."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    kind, _, index = settings.device.partition(":")
    alone = settings.trainer.count == 1
    return Trainer(
        accelerator=kind,
        devices=[int(index)] if index else settings.trainer.devices,
        num_nodes=settings.trainer.nodes,
        strategy="auto" if alone else "ddp",
        # A lone process inside a SLURM job must not take itself for one of several ranks.
        plugins=[LightningEnvironment()] if alone else None,
        max_epochs=1,
        max_steps=steps,
        callbacks=list(callbacks),
        logger=list(loggers) or False,
        log_every_n_steps=max(1, steps),
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )


def train(settings: Train, directory: Path, sweep: str | None = None) -> Run | None:
    """Train and evaluate in `directory`, going on from its checkpoint. The first rank gets the result."""
    model = prepare(settings)
    first = settings.trainer.count == 1 or rank_zero_only.rank == 0  # type: ignore[attr-defined]
    with ExitStack() as stack:
        if settings.trainer.count > 1 and not dist.is_initialized():
            stack.callback(_leave_process_group)
        if first:
            rehearse(model.eval(), settings)
            stack.enter_context(claim(directory, settings))
        resumed = Checkpoint.read(directory / LAST) if (directory / LAST).exists() else None
        if resumed:
            model.network.load_state_dict(resumed.weights)
        start = resumed.step if resumed else 0
        loggers = stack.enter_context(open_loggers(settings, directory, sweep, start)) if first else []
        data = EnsembleData(settings, model.theory, start)
        module = ScoreTraining(model.train(), settings, data.steps.stop, resumed)
        final = FinalEvaluation(directory)
        callbacks = [LossLog(), *_monitors(settings, model, first), Saver(directory / LAST), final]
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="lightning")  # advice on features that are not used
        try:
            make_trainer(settings, len(data.steps), callbacks, loggers).fit(module, datamodule=data)
        except Terminated:
            if first:  # Lightning would kill the first rank on seeing another one fail
                raise
    return final.run


def _leave_process_group() -> None:
    """Joins Gloo's threads. One that is still at work when Python shuts down aborts the process."""
    if dist.is_initialized():
        gc.collect()  # the DDP wrapper holds on to the group
        dist.destroy_process_group()


def _monitors(settings: Train, model: ScoreModel, first: bool) -> list[Callback]:
    if not (first and settings.monitor.every):
        return []
    names, ensemble = observables_of(settings, model.theory), reference_of(settings, model.theory)
    reference = series_of(ensemble, model.backend, names, settings.sample_batch) if ensemble else None
    return [Monitor(_monitor_sampler(settings), names, reference)]

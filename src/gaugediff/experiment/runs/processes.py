"""The Trainer of a command, and the processes that it runs in."""

import gc
import inspect
import logging
import os
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only

from gaugediff.conversion import as_declared
from gaugediff.experiment.console import say
from gaugediff.experiment.runs import slurm
from gaugediff.experiment.runs.callbacks import WholeFiles
from gaugediff.experiment.runs.plugins import load_plugins
from gaugediff.experiment.runs.ranks import one_failure, share_cores
from gaugediff.problems import InputError, unknown
from gaugediff.ranks import Ranks
from gaugediff.training.trainers import require_workable

_OBJECTING = (
    *(f"lightning.pytorch.{part}" for part in ("callbacks", "core", "loops", "trainer", "tuner")),
    "lightning.fabric.utilities.spike",
)


def listed(value: Any) -> list[Any]:
    """Lightning takes one object or a list. In a config they may also have names."""
    if isinstance(value, Mapping):
        value = list(value.values())
    return [
        item for item in (value if isinstance(value, list) else [value]) if item not in (None, True, False)
    ]


def _environment(processes: int, nodes: int) -> list[ClusterEnvironment]:
    """Who starts the processes. Left alone, Lightning would take SLURM's word even for a single one."""
    tasks = slurm.tasks()
    if processes > 1 and (tasks is None or TorchElasticEnvironment.detect()):
        return []
    if processes == 1 or (tasks == 1 and nodes == 1):
        return [LightningEnvironment()]
    if tasks != processes:
        raise InputError(
            f"the SLURM job has {tasks} tasks, and the trainer {processes} processes: "
            "set --ntasks-per-node to trainer.devices and --nodes to trainer.nodes, or take one task"
        )
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(processes // nodes))
    return [SLURMEnvironment(auto_requeue=False)]  # it would write and resume checkpoints of its own


def make_trainer(
    arguments: Mapping[str, Any], callbacks: Sequence[Callback] = (), loggers: Sequence[Logger] = ()
) -> Trainer:
    """A Trainer with these arguments. Lightning's bar, summary and checkpoints are off unless asked for."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for name in ("callbacks", "profilers", "tuner"):  # these speak only if the user has asked for them
        logging.getLogger(f"lightning.pytorch.{name}").setLevel(logging.INFO)
    for name in arguments.keys() - (known := inspect.signature(Trainer).parameters.keys()):
        raise unknown("setting", f"trainer.{name}", [f"trainer.{other}" for other in (*known, "nodes")])
    arguments = as_declared(Trainer, "trainer", arguments)
    if arguments.get("max_time") and any(isinstance(callback, Timer) for callback in callbacks):
        raise InputError("Lightning ignores trainer.max_time beside a Timer: give one of them")
    plugins = listed(arguments.get("plugins"))
    hardware = {key: arguments[key] for key in ("accelerator", "devices", "num_nodes") if key in arguments}
    kinds = {kind.__name__ for callback in callbacks for kind in type(callback).__mro__}
    try:
        probe = Trainer(**hardware, plugins=[LightningEnvironment()], barebones=True)
        if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
            plugins += _environment(probe.num_devices * probe.num_nodes, probe.num_nodes)
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(WholeFiles())
        defaults: dict[str, Any] = {
            "enable_checkpointing": Checkpoint.__name__ in kinds,
            "enable_progress_bar": "ProgressBar" in kinds,
            "enable_model_summary": False,
            "enable_autolog_hparams": False,
            "num_sanity_val_steps": 0,
        }
        ours: dict[str, Any] = {
            "plugins": plugins,
            "callbacks": list(callbacks),
            "logger": list(loggers) or False,
        }
        trainer = Trainer(**defaults | dict(arguments) | ours)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(str(error) if isinstance(error, InputError) else f"trainer: {error}") from None
    require_workable(trainer)
    rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]  # loggers took SLURM_PROCID for it
    if SLURMEnvironment.detect() and (found := next(Path(trainer.default_root_dir).glob("hpc_ckpt_*"), None)):
        raise InputError(f"Lightning would resume from {found}: move it, or change trainer.default_root_dir")
    return trainer


class _Plugins:
    """Loads them in a process that unpickles it."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)

    def __reduce__(self) -> tuple[Any, ...]:
        return load_plugins, (self.names,)


def pass_plugins_on(trainer: Trainer, plugins: Sequence[str]) -> None:
    """A spawned rank unpickles the strategy first, and must have the user's code before all that follows."""
    trainer.strategy.__dict__ = {"_gaugediff_plugins": _Plugins(plugins), **vars(trainer.strategy)}


@contextmanager
def plain_objections() -> Iterator[None]:
    """Lightning checks some arguments and callbacks only once it trains. Its objections are no crashes."""
    try:
        yield
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(_OBJECTING):
            raise
        raise InputError(f"trainer: {error}") from None


@contextmanager
def process_group(trainer: Trainer) -> Iterator[bool]:
    """Ranks that were started together meet at once. Says whether they have, and ends the group at last."""
    ours = trainer.world_size > 1 and not dist.is_initialized()
    environment = getattr(trainer.strategy, "cluster_environment", None)
    together = ours and not isinstance(environment, LightningEnvironment)
    try:
        if together:
            if trainer.is_global_zero:
                say(f"waiting for all {trainer.world_size} ranks, which srun or torchrun must have started")
            trainer.strategy.setup_environment()
            share_cores(Ranks.of_group())
        with one_failure():
            yield together
    finally:
        if ours and dist.is_initialized():  # a Gloo thread that outlives Python aborts the process
            gc.collect()  # the DDP wrapper holds on to the group
            dist.destroy_process_group()

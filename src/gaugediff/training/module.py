"""The LightningModule: score matching, its validation, and checkpoints that `gaugediff.load` opens."""

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.accelerators import CPUAccelerator
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from gaugediff.arrays import as_tensor
from gaugediff.diffusion.forward import Inside
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_loss import FunctionLoss, MissingLoss, build_loss
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import chosen_seed, generator
from gaugediff.functions import FunctionChoice, holder_of, is_note
from gaugediff.networks.axes import prepare_for
from gaugediff.networks.couplings import require_betas
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_positive
from gaugediff.registry import Choice
from gaugediff.storage.checkpoint import Checkpoint, below, load_states, plugins_of, readable, state_key
from gaugediff.training.data import EnsembleDataModule
from gaugediff.training.models import seeded, starting_model
from gaugediff.training.optimisation import (
    OPTIMIZERS,
    SCHEDULERS,
    OptimizerChoice,
    SchedulerChoice,
    make_optimizer,
    make_scheduler,
    recorded,
    set_peak,
)
from gaugediff.training.resuming import named_loss, require_same_parts
from gaugediff.training.symmetries import Asymmetries
from gaugediff.training.trainers import accumulated_in, require_averaging_in_time, require_fitting
from gaugediff.training.weights import (
    include_axis_weights,
    require_held,
    take_over,
    trainable,
    unmasked,
    warn_of_strays,
)
from gaugediff.values import scalar

NETWORK = "model.network."
"""What precedes the network's own names in the module's `state_dict`."""

_OWN_LOSS = "own_loss."


def _leave_apples_gpu(strategy: Any) -> None:
    """A plain `Trainer()` picks it, and nothing has been moved there yet."""
    warnings.warn(
        'Apple\'s GPUs lack double precision, so the training runs on the CPU: say accelerator="cpu"',
        stacklevel=1,
    )
    strategy.accelerator, strategy._root_device = CPUAccelerator(), torch.device("cpu")


class ScoreModule(LightningModule):
    """Trains a score network for a theory. Its `model` is what `gaugediff.load` returns, and can sample.

    It logs `train/loss` and `val/loss` in nats for one configuration. Your own loss is logged in its own
    units, as `train/loss` and `val/own_loss`, and has a `val/loss` if it calls `model.noise`. Validation has
    fixed times and noise, and also follows the last of `max_steps`. A batch is links (B, *L, D, N, N), alone
    or in a 1-tuple. With `betas` it is a dict of `links` and their `beta`.

    Args:
        theory: What to learn.
        network: A name, settings such as `{"name": "resnet", "width": 2}`, any `nn.Module` with
            `forward(t, links)`, or a loaded model, which is copied. The default is "conv", "gated" for
            U(N), or "mlp" for a matrix model.
        schedule: The noise schedule. The default is "paper", or that of a loaded model.
        loss: Your own function `(model, links, rng) -> (B,)`, an `nn.Module` with that `forward`, whose
            weights are trained and saved too, or changes to score matching's
            `{"noise_steps": 4, "weight": "likelihood", "target": "blend", "times": "uniform"}`. For an
            unknown action the weight is "sigma" and the target "noise".
        optimizer: "soap", "adam", an optimiser, or a class or function that makes one from the weights. An
            optimiser of a loaded model's weights is moved to their copies.
        learning_rate: The peak rate, also for a class or function that leaves its `lr` open.
        scheduler: "one_cycle", "constant", a scheduler of your optimiser, or a function from the optimiser
            to a scheduler or to Lightning's description of one. A scheduler advances with every step.
        warmup: The share of the cycle before its peak.
        clip: The largest gradient norm, or 0. The Trainer's `gradient_clip_val` comes first.
        sampler: The default of `model.sample`: a name, settings or your own function. Checkpoints store its
            name and settings.
        corrector: Likewise.
        backend: "auto", "numba", "emulated" or "torch".
        seed: Decides initial weights and noise. Without one, it is drawn from torch's global generator.
        betas: Couplings to learn at once. The theory's own is then the default for sampling.
    """

    def __init__(
        self,
        theory: Theory | Mapping[str, Any],
        network: Choice | nn.Module | None = None,
        *,
        schedule: Choice | None = None,
        loss: FunctionChoice | None = None,
        optimizer: OptimizerChoice = "soap",
        learning_rate: float = 0.02,
        scheduler: SchedulerChoice = "one_cycle",
        warmup: float = 0.1,
        clip: float = 1.0,
        sampler: FunctionChoice | None = None,
        corrector: FunctionChoice | None = None,
        backend: str = "auto",
        seed: int | None = None,
        betas: Sequence[float] = (),
    ) -> None:
        super().__init__()
        theory = Theory.from_dict(theory) if isinstance(theory, Mapping) else theory
        require_theory(theory)
        self.seed, self._seed_is_given = chosen_seed(scalar(seed)), seed is not None
        betas = require_betas(betas)
        self.model = starting_model(theory, network, schedule, backend, betas, self.seed).at(None)
        self.model.recipe = recipe = self.model.recipe.sampling_with(sampler, corrector)
        if not (is_note(recipe.sampler) or is_note(recipe.corrector)):  # those are needed only to sample
            build_sampler(recipe.sampler, recipe.corrector).require_model(self.model)
        if recipe.sampler.get("name") == "exact":
            theory.require_value("sampler=exact")
        with seeded(self.seed, "weights of the loss"):
            self.loss, stored_loss = build_loss(loss, self.model)
        self._given = {
            "loss": loss is not None,
            "schedule": schedule is not None or isinstance(network, ScoreModel),
        }
        self._hold_parts(stored_loss)
        learning_rate = require_positive("learning_rate", learning_rate)
        self._first_rate = self._rate_in_use = learning_rate
        self.warmup = require_positive("warmup", warmup, or_zero=True)
        self.clip = require_positive("clip", clip, or_zero=True)
        if self.warmup >= 1:
            raise InputError(f"warmup must be below 1, got {warmup}")
        self._optimizer, self._scheduler = optimizer, scheduler
        self.save_hyperparameters(
            readable(
                {
                    "theory": theory.to_dict(),
                    **recipe.stored(),
                    "loss": stored_loss,
                    "optimizer": recorded("optimizer", optimizer, OPTIMIZERS),
                    "learning_rate": learning_rate,
                    "scheduler": recorded("scheduler", scheduler or "constant", SCHEDULERS),
                    "warmup": self.warmup,
                    "clip": self.clip,
                    "backend": backend,
                    "seed": self.seed,
                }
            )
        )
        self.config: dict[str, Any] = dict(self.hparams)
        """Plain values that checkpoints keep as a record."""
        self.logs_every_step = True
        """Callbacks need that. Without any, the steps that loggers keep will do, which is faster."""
        self.batches, self.seconds = 0, 0.0
        if isinstance(optimizer, Optimizer):
            take_over(optimizer, network, self.model)
        if isinstance(scheduler, LRScheduler) and scheduler.optimizer is not optimizer:
            raise InputError("the scheduler belongs to another optimiser: give that one as optimizer=")
        self._asymmetries = Asymmetries(theory)
        self._asymmetries.fit(self.model)
        self._asymmetries.warn(self.model)

    def _hold_parts(self, loss: Mapping[str, Any]) -> None:
        """Take in the state of the user's parts, and tell the weights that stay as they are."""
        model, recipe, holder = self.model, self.model.recipe, self.loss.holder
        if any(holder is part for part in self.modules()):  # the loss is a method of what is trained anyway
            holder = None
        found = {
            state_key("loss", named_loss(loss)): holder,
            state_key("schedule", recipe.schedule): model.schedule,
            state_key("sampler", recipe.sampler): recipe.sampler.get("_target_"),
            state_key("corrector", recipe.corrector): recipe.corrector.get("_target_"),
        }
        self.holders = {key: own for key, part in found.items() if (own := holder_of(part)) is not None}
        self.own_loss = holder.to(model.backend.device) if isinstance(holder, nn.Module) else None
        if self.own_loss is not None and model.backend.dtype == torch.complex128:
            self.own_loss.double()
        self._unlearned: list[str] = []

    @property
    def _resting(self) -> list[str]:
        """Not by `requires_grad`, which would outlast this training."""
        left_out = self.loss.left_out(self.model)
        return [name for name, weight in self.named_parameters() if weight in left_out]

    @property
    def theory(self) -> Theory:
        return self.model.theory

    @property
    def learning_rate(self) -> float:
        """The peak rate. A new one, as from Lightning's finder, holds for any optimiser and scheduler."""
        return self.hparams["learning_rate"]

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.hparams["learning_rate"] = require_positive("learning_rate", rate)

    def forward(self, t: Tensor, links: Tensor) -> Tensor:
        """`model.score(t, links)`."""
        return self.model.score(t, links)

    def _meet_data(self) -> None:
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        if isinstance(data := getattr(self.trainer, "datamodule", None), EnsembleDataModule):
            self._asymmetries.meet(data)
        self._asymmetries.fit(self.model)
        self._ddp_params_and_buffers_to_ignore = self._resting  # DDP must not wait for their gradients

    def configure_callbacks(self) -> Any:
        self._meet_data()  # callbacks that copy the weights are set up before the module is
        return []

    def setup(self, stage: str) -> None:
        self._meet_data()
        if self.trainer.strategy.root_device.type == "mps":
            _leave_apples_gpu(self.trainer.strategy)
        if not str(self.trainer.precision).startswith(("32", "64")):
            raise InputError(f"precision={self.trainer.precision} is too low for links: use 32 or 64")

    def configure_optimizers(self) -> Any:
        resting = set(map(self.get_parameter, self._resting + self._unlearned))
        weights = [*trainable(self.model), *(weight for weight in self.parameters() if weight.requires_grad)]
        weights = [weight for weight in dict.fromkeys(weights) if weight not in resting]
        optimizer = make_optimizer(self._optimizer, weights, self.learning_rate)
        require_held(optimizer, weights)
        if optimizer is self._optimizer:
            include_axis_weights(optimizer, self.model)
        require_fitting(self.trainer)
        scheduler = make_scheduler(self._scheduler, optimizer, self.trainer, self.warmup, self.loss.monitor)
        self._rate_in_use = self.learning_rate
        if self.learning_rate != self._first_rate:  # then it also holds for an optimiser with its own rate
            set_peak(optimizer, scheduler and scheduler["scheduler"], self.learning_rate)
        return optimizer if scheduler is None else {"optimizer": optimizer, "lr_scheduler": scheduler}

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: Any = None,
    ) -> None:
        if gradient_clip_val is not None:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        elif self.clip and gradient_clip_algorithm == "value":
            self.clip_gradients(optimizer, self.clip, gradient_clip_algorithm)
        elif self.clip:
            weights = [weight for group in optimizer.param_groups for weight in group["params"]]
            nn.utils.clip_grad_norm_(weights, self.clip, foreach=True)

    def _unpacked(self, batch: Any) -> tuple[ScoreModel, Field, Inside]:
        batch = batch[0] if isinstance(batch, list | tuple) and len(batch) == 1 else batch
        batch = batch if isinstance(batch, Mapping) else {"links": batch}
        if self.model.recipe.betas and "beta" not in batch:
            raise InputError(
                "a module with betas needs batches that tell theirs: give the data module betas too"
            )
        self.theory.require_fit(links := as_tensor(batch.get("links")), any_extents=True)
        model = self.model.at(float(batch["beta"])) if "beta" in batch else self.model
        return model, model.backend.pack(links, self.theory.group), batch.get("inside")

    def _follow_rate(self) -> None:
        if self.learning_rate != self._rate_in_use:
            self._rate_in_use, configs = self.learning_rate, self.trainer.lr_scheduler_configs
            set_peak(
                self.trainer.optimizers[0], configs[0].scheduler if configs else None, self.learning_rate
            )

    def on_fit_start(self) -> None:
        self._follow_rate()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._follow_rate()

    def on_train_start(self) -> None:
        require_averaging_in_time(self.trainer)
        # A training that resumes within an epoch misses the hook in which a callback sets this.
        self.trainer.accumulate_grad_batches = accumulated_in(self.trainer, self.current_epoch)
        self._check_gauge_symmetry()
        if self.trainer.is_global_zero:
            self._asymmetries.warn(self.model)
        self._origin = time.perf_counter() - self.seconds

    def on_train_end(self) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = False  # it may have been a finder's trial, and the training is to come
        self._check_gauge_symmetry()  # weights that began at zero may have hidden a fault

    def _check_gauge_symmetry(self) -> None:
        if self.trainer.is_global_zero:
            self._asymmetries.warn_of_gauge(self.model)

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor | None]:
        """Noise depends on the seed, the count of batches and the rank alone, so training resumes exactly."""
        (model, links, inside), place = self._unpacked(batch), (self.batches, self.global_rank)
        rng = generator(self.seed, "noise", *place, device=links.device)
        with seeded(self.seed, "dropout", *place, device=links.device):
            terms = self.loss.terms(model, links, rng, inside)
        if self.batches == 0 and isinstance(self.loss, FunctionLoss):
            warn_of_strays(terms.losses, self.model, self.own_loss, self.trainer.optimizers[0])
        self.batches += 1
        last = self.global_step + 1 == self.trainer.max_steps
        if self.logs_every_step or last or self.trainer._logger_connector.should_update_logs:
            shown = terms.losses.detach() if terms.nats is None else terms.nats
            self.log("train/loss", shown.mean(), prog_bar=True, batch_size=links.batch)
            # Loggers then count the steps that are done, as checkpoints do.
            self.log("step", float(self.global_step + 1), batch_size=links.batch)
        return {"loss": terms.losses.mean(), "losses": terms.losses.detach(), "t": terms.t}

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.seconds = time.perf_counter() - self._origin
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # which makes Lightning validate, even within an epoch

    def _evaluate(self, batch: Any, batch_idx: int, prefix: str) -> None:
        with torch.inference_mode(False), torch.no_grad():  # a network may use autograd inside
            model, links, inside = self._unpacked(batch)
            rng = generator(0, "validation", batch_idx, device=links.device)
            with seeded(0, "validation dropout", batch_idx, device=links.device):
                metrics = self.loss.validation(model, links, rng, inside)
        for name, values in metrics.items():
            shown = name.replace("val/", prefix, 1)
            self.log(shown, values.mean(), prog_bar=True, batch_size=links.batch, sync_dist=True)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, "val/")
        step = float(self.global_step)
        if dataloader_idx == 0 and self.trainer.state.fn == "fit":
            self.log("step", step, reduce_fx="max", sync_dist=True, batch_size=1, add_dataloader_idx=False)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, "test/")

    def predict_step(self, *_: Any, **__: Any) -> None:
        raise InputError("a score model has nothing to predict: draw samples with module.model.sample")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        recipe, state = self.model.recipe.stored(), unmasked(checkpoint["state_dict"])
        training: dict[str, Any] = {"batches": self.batches, "seed": self.seed}
        if self._unlearned:
            training["unlearned"] = self._unlearned
        if self.learning_rate != self._first_rate:
            training["rates"] = [self._first_rate, self.learning_rate]
            self.config["learning_rate"] = self.learning_rate
        checkpoint |= Checkpoint(
            theory=self.theory.to_dict(),
            **recipe,
            weights=below(NETWORK, state),
            config=self.config,
            step=self.global_step,
            seconds=self.seconds,
            training=training,
            plugins=plugins_of(recipe, self.theory),
            states={key: holder.state_dict() for key, holder in self.holders.items()},
        ).content()
        checkpoint |= readable(checkpoint)  # a user's optimiser or callback may hold NumPy's numbers

    def _go_on_from(self, checkpoint: dict[str, Any]) -> None:
        if isinstance(self.loss, MissingLoss):
            self.loss.refuse()
        require_same_parts(checkpoint.get("hyper_parameters", {}), self.hparams, self._given)
        # An optimiser that was stored without the weights of the loss cannot take them in.
        known = checkpoint["state_dict"].keys() - checkpoint["training"].get("unlearned", [])
        own = [name for name, x in self.named_parameters() if name.startswith(_OWN_LOSS) and x.requires_grad]
        self._unlearned = [name for name in own if name not in known]
        if self._unlearned:
            warnings.warn("the checkpoint has no weights of this loss, so they are not trained", stacklevel=1)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (stored := Theory.from_dict(checkpoint["theory"])) != self.theory:
            warnings.warn(f"the checkpoint is of {stored}, and the module of {self.theory}", stacklevel=2)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._go_on_from(checkpoint)
        load_states(checkpoint.get("states", {}), self.holders)
        prepare_for(self.model, checkpoint["state_dict"])
        # The loss has its state by now, if it is the checkpoint's.
        state = {key: x for key, x in checkpoint["state_dict"].items() if not key.startswith(_OWN_LOSS)}
        own = {key: x for key, x in self.state_dict().items() if key.startswith(_OWN_LOSS)}
        checkpoint["state_dict"] = own | state
        self.batches, self.seconds = checkpoint["training"]["batches"], checkpoint["seconds"]
        rates = checkpoint["training"].get("rates", ())  # before and after tuning
        if self.learning_rate in rates:
            self._first_rate, self.learning_rate = rates
        if not self._seed_is_given:
            self.seed = self.hparams["seed"] = self.config["seed"] = checkpoint["training"]["seed"]

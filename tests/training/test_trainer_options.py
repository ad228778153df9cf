"""A user's optimiser, the Trainer's arguments and Lightning's callbacks take effect, or are refused."""

from functools import partial

import pytest
import torch
from checks import quiet_trainer
from lightning.pytorch import Callback, callbacks
from lightning.pytorch.tuner import Tuner
from torch.optim import SGD, Adagrad, Adam, lr_scheduler
from torch.utils.data import DataLoader

import gaugediff as gd
from gaugediff.storage.checkpoint import Checkpoint
from gaugediff.training import EnsembleDataModule, SampleCallback, ScoreModule
from gaugediff.training.optimisation import one_cycle

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

THEORY = gd.Theory("su2", None, beta=2.5)
UNKNOWN = gd.Theory("su2", "4x6", action="unknown")  # it adds winding lines, as fermions do
LINKS = gd.generate(THEORY, 40, seed=0)
CONV = {"name": "conv", "channels": [1]}
FINDING = {"min_lr": 1e-4, "max_lr": 1e-2, "early_stop_threshold": None}


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small(**options):
    return ScoreModule(THEORY, {"name": "mlp", "width": 4, "layers": 2}, **{"seed": 0} | options)


def data(batch_size=8):
    """Four batches an epoch."""
    return EnsembleDataModule(THEORY, LINKS, 8, batch_size=batch_size, seed=0)


def weights(module):
    return torch.cat([weight.detach().flatten() for weight in module.parameters()])


class Seen(Callback):
    def __init__(self):
        self.rates, self.last_rates, self.batches, self.weights = [], [], [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])
        self.last_rates.append(optimizer.param_groups[-1]["lr"])

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.batches.append(batch)
        self.weights.append(weights(module))


def fit(module, *own, start=None, batch_size=8, **options):
    saves = any(isinstance(callback, callbacks.ModelCheckpoint) for callback in own)
    trainer = quiet_trainer(callbacks=[seen := Seen(), *own], enable_checkpointing=saves, **options)
    trainer.fit(module, datamodule=data(batch_size), ckpt_path=start)
    seen.trainer = trainer
    return seen


def saver(step):
    return callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=step, save_top_k=-1)


def cycle(peak, steps):
    return pytest.approx([peak * one_cycle(step / steps, 0.1) for step in range(steps)])


def noise_loader():
    links = UNKNOWN.group.haar((4, 4, 6, 2), torch.Generator().manual_seed(0))
    return DataLoader(links, 4)


@pytest.mark.parametrize("kind", [Adam, Adagrad])
def test_an_optimiser_of_a_loaded_model_trains_its_copy(kind):
    loaded = small().model.requires_grad_(False)
    optimizer = kind(loaded.parameters(), lr=0.01)
    given = ScoreModule(
        THEORY, loaded, optimizer=optimizer, scheduler=lr_scheduler.StepLR(optimizer, 2), seed=0
    )
    made = small(optimizer=partial(kind, lr=0.01), scheduler=partial(lr_scheduler.StepLR, step_size=2))
    assert fit(given, max_steps=3).rates == fit(made, max_steps=3).rates == [0.01, 0.01, 0.001]
    assert torch.equal(weights(given), weights(made)) and torch.equal(weights(loaded), weights(small()))


def test_an_optimiser_of_a_network_trains_the_lines_too():
    network = ScoreModule(gd.Theory("su2", "4x6", 2), CONV, seed=0).model.network
    module = ScoreModule(UNKNOWN, network, optimizer=Adam(network.parameters()), seed=0)
    before = weights(network), weights(module.model.network.winding_lines)
    quiet_trainer(max_steps=1).fit(module, noise_loader())
    assert not any(map(torch.equal, before, (weights(network), weights(module.model.network.winding_lines))))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda net: ScoreModule(THEORY, net, optimizer=Adam(net.parameters()), betas=[2, 3]), "holds none"),
        (lambda net: small(optimizer=Adam(net.parameters())), "holds none"),
        (lambda net: small(optimizer=lambda _: Adam(net.parameters())), "holds none"),
        (lambda net: small(scheduler=lr_scheduler.StepLR(Adam(net.parameters()), 1)), "another optimiser"),
        (lambda net: ScoreModule(UNKNOWN, net.requires_grad_(False)), "all are frozen"),
    ],
)
def test_a_training_of_nothing_is_refused(make, message):
    with pytest.raises(gd.InputError, match=message):
        fit(make(small().model.network), max_steps=1)


@pytest.mark.parametrize("options", [{}, {"optimizer": partial(Adam, lr=0.5)}])
def test_the_found_rate_is_the_peak_also_after_a_resume(options):
    finder = callbacks.LearningRateFinder(num_training_steps=14, **FINDING)
    seen = fit(module := small(**options), finder, saver(6), max_steps=10)
    found = finder.optimal_lr.suggestion()
    assert seen.rates == cycle(found, 10) and Checkpoint.read("step=6.ckpt").config["learning_rate"] == found
    fit(direct := small(learning_rate=found, optimizer=Adam if options else "soap"), max_steps=10)
    torch.testing.assert_close(weights(module), weights(direct))
    fit(resumed := small(**options), start="step=6.ckpt", max_steps=10)
    assert torch.equal(weights(resumed), weights(module))
    with pytest.raises(gd.InputError, match="restart a resumed"):
        fit(small(**options), finder, start="step=6.ckpt", max_steps=10)


def test_the_tuner_sets_the_rate_of_any_optimiser_and_scheduler():
    network = small().model.network
    halving = partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: 0.5**step)
    module = ScoreModule(
        THEORY, network, optimizer=Adam(network.parameters(), 0.5), scheduler=halving, seed=0
    )
    trainer = quiet_trainer(max_steps=3, callbacks=[seen := Seen()])
    first, second = (Tuner(trainer).lr_find(module, data(), num_training=14, **FINDING) for _ in range(2))
    trainer.fit(module, data())
    assert first.results["lr"] == second.results["lr"]
    assert seen.rates == pytest.approx([second.suggestion() * 0.5**step for step in range(3)])


@pytest.mark.parametrize("limit", [{"max_steps": 6}, {"max_epochs": 6}])
def test_a_search_for_the_batch_size_leaves_no_trace(limit, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # it would take most of the time
    finder = callbacks.BatchSizeFinder(init_val=8, steps_per_trial=2)
    seen = fit(module := small(), finder, **limit)
    fit(direct := small(), batch_size=32, **limit)
    assert finder.optimal_batch_size == 32 and seen.rates == cycle(0.02, 6)
    assert torch.equal(weights(module), weights(direct))


def test_the_cycle_spans_a_schedule_of_accumulation_also_after_a_resume():
    schedule = partial(callbacks.GradientAccumulationScheduler, {1: 2})
    assert fit(module := small(), schedule(), saver(5), max_epochs=3).rates == cycle(0.02, 4 + 2 + 2)
    fit(resumed := small(), schedule(), start="step=5.ckpt", max_epochs=3)
    assert torch.equal(weights(resumed), weights(module))


def test_the_least_steps_outlast_the_time():
    assert fit(small(), max_time={"microseconds": 1}, min_steps=6).rates == cycle(0.02, 6)


@pytest.mark.parametrize("amount", [2, 0.5])
def test_overfitting_repeats_its_batches(amount):
    trainer = quiet_trainer(max_epochs=2, overfit_batches=amount, callbacks=[seen := Seen()])
    trainer.fit(small(), EnsembleDataModule(THEORY, LINKS[:32], 0, batch_size=8))
    batches = seen.batches
    assert torch.equal(torch.stack(batches[:2]), torch.stack(batches[2:])) and not torch.equal(*batches[:2])


def test_clipping_by_value_takes_the_modules_bound():
    module = small(optimizer=SGD, learning_rate=1, scheduler=None, clip=1e-4)
    fit(module, max_steps=1, gradient_clip_algorithm="value")
    change = (weights(module) - weights(small())).abs()
    assert change.max() < 1.01e-4 and (change > 0.99e-4).sum() > 1


class Unfreezing(callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.part = next(part for part in module.modules() if isinstance(part, torch.nn.Linear))
        self.freeze(self.part)

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.before = weights(self.part)
            self.unfreeze_and_add_param_group(self.part, optimizer)


def test_unfrozen_weights_join_the_cycle():
    seen = fit(small(), unfreezing := Unfreezing(), max_epochs=2)
    assert seen.last_rates[4:] == pytest.approx([rate / 10 for rate in seen.rates[4:]])
    assert not torch.equal(unfreezing.before, weights(unfreezing.part))


def test_weights_that_are_frozen_meanwhile_stay():
    freezing = callbacks.LambdaCallback(
        on_train_epoch_end=lambda trainer, module: next(module.parameters()).requires_grad_(False)
    )
    seen = fit(module := small(), freezing, max_epochs=2)
    size = next(module.parameters()).numel()
    assert torch.equal(seen.weights[3][:size], seen.weights[-1][:size])


@pytest.mark.parametrize(
    ("averaging", "steps"),
    [
        (callbacks.WeightAveraging, range(12)),
        (partial(callbacks.StochasticWeightAveraging, 0.01, swa_epoch_start=2), [3, 7]),
    ],
)
def test_the_average_is_saved_and_judged(averaging, steps):
    seen = fit(module := small(), monitor := SampleCallback(12, 8), averaging(), max_epochs=3)
    seen.trainer.save_checkpoint("a.ckpt")
    torch.testing.assert_close(weights(gd.load("a.ckpt")), torch.stack(seen.weights)[list(steps)].mean(0))
    fit(module, again := SampleCallback(1, 8), Frozen(), max_steps=1)
    assert monitor.verdict.worst_bias == again.verdict.worst_bias


class Frozen(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        for group in optimizer.param_groups:
            group["lr"] = 0.0


def test_an_average_keeps_the_winding_lines_on():
    """In single precision, 0.9 * 6 + 0.1 * 6 is below 6."""
    module = ScoreModule(UNKNOWN, CONV, seed=0)
    quiet_trainer(max_steps=2, callbacks=[callbacks.EMAWeightAveraging(decay=0.9)]).fit(
        module, noise_loader()
    )
    assert module.model.network.winding_lines.extents.round().tolist() == [4, 6]


def test_a_pruned_checkpoint_opens():
    pruning = callbacks.ModelPruning("l1_unstructured", make_pruning_permanent=False)
    fit(module := small(), pruning, max_epochs=1).trainer.save_checkpoint("a.ckpt")
    with torch.no_grad():
        assert torch.equal(gd.load("a.ckpt").score(0.5, LINKS), module.model.score(0.5, LINKS))


@pytest.mark.parametrize(
    ("callback", "limits", "message"),
    [
        (
            partial(callbacks.StochasticWeightAveraging, 0.01, 3),
            {"max_time": "00:01:00:00"},
            "number of epochs",
        ),
        (partial(callbacks.StochasticWeightAveraging, 0.01, 3), {"max_steps": 8}, "too early"),
        (partial(callbacks.StochasticWeightAveraging, 0.01), {"max_steps": 8, "max_epochs": 3}, "too early"),
        (partial(callbacks.EMAWeightAveraging, update_starting_at_step=8), {"max_epochs": 2}, "not begin"),
    ],
)
def test_an_average_that_would_not_take_effect_is_refused(callback, limits, message):
    with pytest.raises(gd.InputError, match=message):
        fit(small(), callback(), **limits)


def test_testing_is_validation_under_another_name():
    trainer, module, loader = quiet_trainer(), small(), DataLoader(LINKS, 40)
    loss = trainer.validate(module, loader, verbose=False)[0]["val/loss"]
    assert trainer.test(module, loader, verbose=False) == [{"test/loss": loss}]
    for run, source, message in (
        (trainer.predict, loader, "nothing to predict"),
        (trainer.test, data(), "no test data"),
        (trainer.validate, EnsembleDataModule(THEORY, LINKS, 0), "no validation data"),
    ):
        with pytest.raises(gd.InputError, match=message):
            run(module, source)

import pytest
import torch
from cascades import PLANE, QUICK, SMALL
from checks import DOUBLE, assert_near, quiet_trainer, random_links, scrambled_model
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

import gaugediff as gd
from gaugediff.diffusion.schedules import decay_rate
from gaugediff.fields.backend import Backend
from gaugediff.fields.lattice import gauge_transform
from gaugediff.multiscale.models import stage_model
from gaugediff.multiscale.stages import FINAL, stages_for
from gaugediff.training import EnsembleDataModule, SampleCallback, ScoreModule


def test_a_short_training_reaches_the_exact_plaquette_on_another_lattice(tmp_path):
    theory = gd.Theory("su2", "8x8", 8.0)
    network = {"name": "cascade", "coarse_blocks": 1, "smooth_blocks": 1}
    module, monitor = ScoreModule(theory, network, seed=1, loss={"repeats": 1}), SampleCallback(samples=8)
    learned = {"relax_steps": 0}  # the relaxation knows the force, and would help an untrained network too
    untrained = gd.judge(theory, module.model.sample(64, sampler=learned, seed=1), reference=0).worst_bias
    best = ModelCheckpoint(tmp_path, monitor="val/own_loss")
    trainer = quiet_trainer(
        max_steps=200,
        check_val_every_n_epoch=None,
        val_check_interval=200,
        callbacks=[monitor, best],
        enable_checkpointing=True,
    )
    data = EnsembleDataModule(theory, 512, 16, batch_size=8, algorithm="heatbath", seed=1)
    trainer.fit(module, datamodule=data)
    model = gd.load(best.best_model_path, lattice="8x12")
    raw, relaxed = (
        gd.judge(model.theory, model.sample(256, sampler=x, seed=2), reference=0) for x in (learned, {})
    )
    assert max(raw.worst_bias, relaxed.worst_bias) < 0.5 < 1 < untrained
    assert not relaxed.symmetries.patterns
    assert monitor.verdict.samples == 8

    model.recipe = model.recipe.sampling_with({"gain": 0.8, "relax_gain": 0.85, "relax_steps": 8}, None)
    spoiled = gd.judge(model.theory, model.sample(128, seed=2), reference=0)
    gd.cascade.tune(model, gd.generate(model.theory, 512, algorithm="heatbath", seed=3), 640, seed=3)
    tuned = gd.judge(model.theory, model.sample(256, seed=2), reference=0)
    assert tuned.worst_bias < 0.3 < 0.6 < spoiled.worst_bias
    assert "tuned on 1x1, 2x1, 3x1, 2x2, 3x2, 3x3 and 1x1 at flow time 2 of" in str(tuned)


@pytest.mark.parametrize("stage", stages_for(2), ids=str)
def test_a_stages_rate_is_the_derivative_of_its_variance(stage):
    model = scrambled_model(PLANE.on("8x8"), SMALL | {"levels": 2}, DOUBLE)
    schedule, t = stage_model(model, stage).schedule, torch.tensor([0.1, 0.9], dtype=torch.float64)
    assert_near((schedule.variance(t + 1e-6) - schedule.variance(t - 1e-6)) / 2e-6, schedule.rate(t), 1e-6)
    ends = [schedule.variance(end).item() * decay_rate(PLANE) for end in (0.0, 1.0)]
    assert ends == pytest.approx([stage.low, stage.high], abs=1e-6)


def test_every_stage_is_gauge_covariant(any_group, backend, rng):
    theory = gd.Theory(any_group, "4x6", None, "unknown")
    model, g = scrambled_model(theory, SMALL, backend), any_group.haar((2, 4, 6), rng)
    links, coarse = (random_links(any_group, (4, 6), 2, rng).cfloat() for _ in range(2))
    for stage in stages_for(1):

        def as_links(u, w, stage=stage):
            return stage_model(model, stage, model.pack(w) if stage.is_given else None).score(0.5, u) @ u

        moved = as_links(gauge_transform(links, g), gauge_transform(coarse, g))
        assert_near(moved, gauge_transform(as_links(links, coarse), g), 1e-4)


def test_the_final_stage_is_the_models_score_and_begins_as_the_force(rng):
    model, links = scrambled_model(PLANE, SMALL, DOUBLE), random_links(PLANE.group, (4, 8), 2, rng)
    stage = stage_model(model, FINAL)
    assert_near(stage.score(0.5, links), model.score(0.5 * stage.schedule.end, links), 1e-9)
    assert_near(model.score(model.schedule.eps, links), PLANE.force(links), 1e-6)  # where the signal is 1


def test_refinement_is_covariant_with_its_noise_turned_off(rng, monkeypatch):
    monkeypatch.setattr("gaugediff.fields.plain.TorchField.noise", lambda self, *_: self * 0.0)
    model, coarse = scrambled_model(PLANE, SMALL, DOUBLE), random_links(PLANE.group, (3, 2), 2, rng)
    g = PLANE.group.haar((2, 3, 2), rng, torch.complex128)
    fine, moved = (gd.cascade.refine(model, x, sampler=QUICK) for x in (coarse, gauge_transform(coarse, g)))
    assert_near(moved, gauge_transform(fine, g.repeat_interleave(2, 1).repeat_interleave(2, 2)), 1e-8)


@pytest.mark.parametrize(
    ("theory", "options"),
    [
        (gd.Theory("su3", "4x4x6x4", 6.0), {}),
        (gd.Theory("u1", "8x12", 2.0, fermions={"kappa": 0.1}), {"network": SMALL | {"levels": 2}}),
        (gd.Theory("u2", "4x6", None, "unknown"), {"backend": "torch"}),
        (gd.Theory("su4", "4x4", 8.0, "iwasaki"), {"schedule": "exponential", "backend": "torch"}),
        (PLANE, {"betas": [2, 4], "loss": {"times": "importance"}}),
    ],
    ids=str,
)
def test_any_theory_trains_every_weight_and_samples(theory, options, rng):
    module = ScoreModule(theory, **{"network": SMALL, "seed": 1} | options)
    model = module.model
    links = model.backend.haar(theory.group, theory.lattice, 2, rng)
    module.loss.terms(model, links, rng).losses.mean().backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())
    samples = model.sample(2, sampler=QUICK, seed=1)
    assert samples.links.shape == links.unpack().shape
    assert_near(samples.links @ samples.links.mH, torch.eye(theory.group.n).expand_as(samples.links), 1e-5)


def test_stages_that_the_loss_leaves_out_keep_their_weights(rng):
    module = ScoreModule(PLANE, SMALL, loss={"only": ["rough", "final"]}, seed=1)
    parts, links = module.model.network.parts, random_links(PLANE.group, (4, 8), 4, rng).cfloat()
    before = [parameters_to_vector(part.parameters()) for part in parts]
    quiet_trainer(max_steps=3).fit(module, DataLoader(links, 2))
    after = [parameters_to_vector(part.parameters()) for part in parts]
    assert [a.equal(b) for a, b in zip(before, after, strict=True)] == [False, True, True, False]


def test_each_level_costs_its_share_of_the_links():
    model = ScoreModule(PLANE, SMALL).model
    rough, smooth, refining, final = 8 + 1, 8 + 1 + 3, 6 + 1, 2 + 1
    expected = (2 * rough + 2 * smooth) / 4 + 2 + 2 * refining + (4 + 2) * final  # and 2 to interpolate
    assert model.sample(1, sampler=QUICK).staples == expected


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (lambda model, _: model.sample(1, lattice="4x7"), "cannot be halved"),
        (lambda model, _: model.sample(1, sampler="exact"), "take sampler=cascade"),
        (lambda model, _: model.sample(1, sampler={"start": 5}), "where the networks are trained"),
        (lambda model, _: model.sample(1, sampler={"relax_steps": -1}), "sampler.relax_steps"),
        (lambda model, _: model.sample(1, sampler={"relax_start": 0.7}), "relax_start must be below"),
        (lambda model, links: model.log_prob(links), "needs a score from Haar noise"),
        (lambda model, links: model.score(0.9, links), "only up to t = 0.67"),
        (lambda model, links: gd.cascade.refine(model, links, level=1), "below the model's 1"),
        (lambda model, _: ScoreModule(PLANE, model, loss="score_matching"), "take loss=cascade"),
        (lambda *_: ScoreModule(PLANE, SMALL | {"levels": 2}), "halved 2 times"),
        (lambda *_: ScoreModule(PLANE, SMALL, loss={"only": ["refining1"]}), "refining0"),
        (lambda *_: ScoreModule(PLANE, SMALL, loss={"only": "rough"}), "must be a list"),
        (lambda *_: ScoreModule(PLANE, "conv", sampler="cascade"), "say model=cascade"),
        (lambda *_: ScoreModule(PLANE, "conv", loss="cascade"), "say model=cascade"),
    ],
)
def test_what_a_cascade_cannot_do_is_refused(call, fault, rng):
    with pytest.raises(gd.InputError, match=fault):
        call(ScoreModule(PLANE, SMALL).model, random_links(PLANE.group, (4, 8), 1, rng).cfloat())


def test_a_start_is_checked_against_the_handover_of_its_dimension():
    early = QUICK | {"start": 0.9}
    assert len(ScoreModule(PLANE, SMALL).model.sample(1, sampler=early)) == 1
    with pytest.raises(gd.InputError, match="where the networks are trained"):
        ScoreModule(gd.Theory("su2", "4x4x4x4", 2.0), SMALL, sampler={"name": "cascade", **early})


def test_a_verdict_does_not_advise_the_exact_sampler(monkeypatch):
    samples = ScoreModule(PLANE, SMALL, seed=1).model.sample(32, lattice="12x16", sampler=QUICK, seed=1)
    monkeypatch.setattr("gaugediff.analysis.conclusion._SMALL", 1e9)  # any bias is then one to correct
    assert "finish_with=heatbath" in str(gd.judge(samples.theory.at(8.0), samples, reference=0))


def test_the_rectangle_layer_is_equivariant_and_differentiable_on_both_backends(rng):
    theory, layer, t = gd.Theory("su3", "3x4x3", 1.0), gd.nn.Rectangles(2), torch.rand(2, generator=rng)
    assert max(gd.equivariance(layer, theory).values()) < 1e-5
    links, gradients = random_links(theory.group, (3, 4, 3), 2, rng).cfloat().requires_grad_(), []
    for name in ("numba", "torch"):
        output = layer(t, Backend(name).pack(links))
        gradients.append(torch.autograd.grad(output.dot(output).sum(), [links, *layer.parameters()]))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-3)


def test_the_rectangle_layer_closes_the_flat_loops(rng):
    links, layer = random_links(PLANE.group, (5, 4, 6), 2, rng), gd.nn.Rectangles().double()
    t = torch.zeros(2, dtype=torch.float64)
    closed = ((layer(t, links) - links) * links.conj()).real.sum((-2, -1)).flatten(1).mean(1) / 2
    assert_near(closed, layer.weights(t)[:, 0] * gd.measure(links, "2x1")["2x1"], 1e-9)

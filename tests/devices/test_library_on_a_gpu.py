"""The library on the pretend GPU of `pretend.py`, which has the CPU's random numbers."""

from functools import partial

import pytest
import torch
from checks import NETWORKS, assert_near, quiet_trainer, scrambled_model
from lightning.pytorch.accelerators import MPSAccelerator
from pretend import pretend_gpu
from torch.testing import assert_close

import gaugediff as gd
from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.diffusion.own_loss import build_loss
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.fields import backend
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.physics.dirac import Dirac
from gaugediff.physics.observables import evaluate
from gaugediff.storage.checks import require_in_group
from gaugediff.training import EnsembleDataModule, SampleCallback, ScoreModule

CPU, CUDA = Backend("torch"), Backend("torch", "cuda")
FOUR = gd.Theory("su3", "2x4x2x2", 6.0)


pytestmark = pytest.mark.usefixtures("same_noise")


@pytest.fixture
def gpu():
    with pretend_gpu() as device:
        yield device


def haar(theory, on, count=2):
    return on.pack(CPU.haar(theory.group, theory.lattice, count, generator(1)).unpack(), theory.group)


def assert_alike(work, tolerance=2e-4, waits=0, tf32=False):
    """`work(backend)` makes a function. On the GPU it gives the CPU's result, with no upload or wait."""
    expected = work(CPU)()
    with pretend_gpu(tf32) as gpu:
        function, results = work(CUDA), []
        counts = gpu.count(lambda: results.append(function()))
        assert counts["uploads"] == 0 and counts["waits"] <= waits, counts
        assert results[1].is_cuda
        found = results[1].cpu()
    assert_near(found, expected, tolerance)


def test_the_pretend_gpu_has_the_rules_of_a_real_one():
    with pretend_gpu(tf32=True) as gpu:
        x = torch.full((2, 2), 1 + 2**-14, device="cuda")
        for fault in (lambda: x + torch.ones(2), x.numpy, lambda: x.normal_(generator=torch.Generator())):
            with pytest.raises((RuntimeError, TypeError)):
                fault()
        counts = gpu.count(lambda: (x[torch.tensor([0])] * x.new_tensor([2.0])).sum().item())
        assert (counts["uploads"], counts["waits"]) == (2, 1)
        assert (x @ x)[0, 0].item() == 2 < (x * x).sum(0)[0].item()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_training_step(name):
    theory, network, betas = NETWORKS[name]

    def work(on):
        model, links = scrambled_model(theory, network, on, betas=betas), haar(theory, on)
        loss = ScoreMatching(2, "likelihood", "blend" if theory.is_wilson else "noise", "importance")

        def gradient():
            value = (
                loss(model, links, generator(2, device=on.device))[0].sum()
                + model(0.8, links).dot(links).sum()
            )
            return torch.cat([part.flatten() for part in torch.autograd.grad(value, [*model.parameters()])])

        return gradient

    assert_alike(work)


@pytest.mark.parametrize(
    ("group", "sampler", "corrector"),
    [
        ("su3", {"name": "ode", "integrator": "lie"}, {"name": "hmd", "steps": 1}),
        ("su2", {"name": "sde"}, {"name": "langevin", "steps": 1}),
        ("u2", {"name": "kinetic"}, None),
        ("su3", {"name": "exact"}, None),
        ("su3", {"name": "exact", "curved": True}, None),
        ("u1", {"name": "exact", "power": 3.0}, None),
    ],
)
def test_a_sampler(group, sampler, corrector):
    theory = gd.Theory(group, "2x4", 3.0)

    def work(on):
        model = scrambled_model(theory, {"name": "conv", "channels": []}, on)
        run, links = build_sampler(sampler | {"steps": 2}, corrector), haar(theory, on)
        return lambda: run(model, links, generator(2, device=on.device)).links.unpack()

    assert_alike(work)


def test_a_cascade():
    theory = gd.Theory("su2", "4x6", 3.0)
    network = {"name": "cascade", "blocks": 1, "coarse_blocks": 1, "smooth_blocks": 1, "final_layers": 1}
    sampler = build_sampler({"name": "cascade", "steps": 1, "coarse_steps": 1, "smooth_steps": 1})

    def work(on):
        model, links = scrambled_model(theory, network, on, 0.05), haar(theory, on)
        loss = build_loss({"repeats": 1}, model)[0]

        def both():
            rng = generator(2, device=on.device)
            losses = loss.terms(model, links, rng).losses.detach()
            return sampler(model, links, rng).links.unpack().flatten(1) * losses[:, None]

        return both

    assert_alike(work)


@pytest.mark.parametrize(
    ("theory", "algorithm"),
    [
        (FOUR, {"name": "hmc", "steps": 2}),
        (FOUR, {"name": "heatbath", "overrelaxations": 1}),
        (gd.Theory("su2", "3x4", 2.0, "iwasaki"), {"name": "heatbath", "overrelaxations": 0}),
        (gd.Theory("u1", "3x4", 2.0, "iwasaki"), {"name": "hmc", "steps": 2, "winding": True}),
        (gd.Theory("u2", "3x4", 2.0), {"name": "heatbath", "overrelaxations": 0, "winding": True}),
    ],
    ids=str,
)
def test_an_update_under_tf32(theory, algorithm):
    def work(on):
        update, links = build_algorithm(theory, algorithm).update, haar(theory, on)
        return lambda: update(links, generator(2, device=on.device))[0].unpack()

    assert_alike(work, tf32=True)


def test_measurements_under_tf32():
    names = ["1x1", "3x2", "plaquette_spatial", "polyakov_abs", "topological_charge", "flowed_energy"]

    def work(on):
        links = haar(FOUR, on)
        return lambda: torch.cat([*evaluate(links, names).values()])

    assert_alike(work, 1e-5, tf32=True)


def test_the_solver_under_tf32_waits_once_in_eight_iterations():
    theory = gd.Theory("su3", "2x4x2x2", 6.0, fermions={"kappa": 0.1, "mu": 0.1})

    def work(on):
        dirac, links = Dirac(theory.fermions, haar(theory, on)), haar(theory, on)
        source = torch.ones(2, 1, 2, 16, 4, 3, dtype=on.dtype, device=on.device)
        force = partial(theory.noisy_force, links)
        return lambda: torch.cat(
            [dirac.solve(source).flatten(), force(generator(2, device=on.device)).unpack().flatten()]
        )

    assert_alike(work, 2e-5, waits=12, tf32=True)


def test_launches_in_four_dimensions(gpu):
    links, rng = haar(FOUR, CUDA), generator(0, device="cuda")
    model = scrambled_model(FOUR, {"name": "conv"}, CUDA)
    with torch.no_grad():
        assert gpu.count(partial(model, 0.5, links))["launches"] <= 450
    for name, most in (("hmc", 1400), ("heatbath", 3500)):
        assert (
            gpu.count(partial(build_algorithm(FOUR, {"name": name}).update, links, rng))["launches"] <= most
        )


def test_links_are_checked_and_their_group_is_guessed_under_tf32(rng):
    theory = gd.Theory("u2", "4x6", 2.0)
    links = theory.group.haar((3, 4, 6, 2), rng)
    expected = gd.measure(links, backend="torch")
    with pretend_gpu(tf32=True):
        links = links.cuda()
        assert_close(
            {name: x.cpu() for name, x in gd.measure(links).items()}, {**expected}, rtol=0, atol=1e-6
        )
        require_in_group(links[0], group=theory.group)
        for work in (
            partial(gd.hmc, beta=2, trajectories=1, group="u2"),
            partial(gd.judge, theory),
            partial(EnsembleDataModule, theory),
            lambda wrong: gd.generate(theory, 2, start=wrong, device="cuda"),
        ):
            with pytest.raises(gd.InputError, match="not in U"):
                work(1.01 * links)


def test_an_ensemble_is_worked_on_in_pieces(gpu, monkeypatch, rng):
    theory = gd.Theory("su2", "4x6", 2.0)
    links = theory.group.haar((96, 4, 6, 2), rng).cuda()
    monkeypatch.setattr(backend, "_DEVICE_ENTRIES", links[:32].numel())
    judge = partial(gd.judge, theory, reference=0)
    for work in (gd.measure, partial(gd.hmc, beta=2, trajectories=1, steps=1), judge):
        gpu.largest = 0
        work(links)
        assert gpu.largest <= 16 * links[:32].nbytes  # the products of one piece


def test_models_on_the_same_weights_move_together_and_sample_alike_under_tf32():
    first = gd.load("su3_2d_beta4to12", lattice="4x4", backend="torch")
    options = {"sampler": {"name": "ode", "steps": 2}, "corrector": "none", "seed": 1}
    expected = first.sample(2, **options).links
    log_p = first.log_prob(expected, steps=1, probes=1, seed=1)
    with pretend_gpu(tf32=True):
        other = first.on("4x6").at(5.0).to("cuda")
        assert other.sample(2, **options).links.shape[1:3] == (4, 6)
        found = first.sample(2, **options).links
        assert_close(first.log_prob(expected, steps=1, probes=1, seed=1), log_p, rtol=0, atol=0.02)
        assert torch.get_float32_matmul_precision() == "high"
    assert_near(found, expected, 1e-4)


class Dropping(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))

    def forward(self, t, links):
        kept = torch.ones_like(links.real).bernoulli_() if self.training else 1
        return links * kept * self.weight


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_on_the_gpu_follows_the_seed_in_dropout(rng):
    theory, weights = gd.Theory("su2", "2x4", 0.1), []
    data = EnsembleDataModule(theory, theory.group.haar((16, 2, 4, 2), rng), 4, batch_size=4, seed=1)
    for _ in range(2):
        with pretend_gpu() as gpu:
            module, state = ScoreModule(theory, Dropping(), seed=1), gpu.rng.get_state()
            looks = [SampleCallback(samples=4)]
            quiet_trainer(accelerator="cuda", devices=1, max_steps=3, callbacks=looks).fit(
                module, datamodule=data
            )
            assert gpu.used == {0} and torch.equal(gpu.rng.get_state(), state) and looks[0].verdict
            weights.append(module.model.network.weight.item())
    assert weights[0] == weights[1] != 1


def test_a_plain_trainer_on_apple_silicon_takes_the_cpu(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps.MPSAccelerator.is_available", staticmethod(lambda: True)
    )
    theory, trainer = gd.Theory("su2", None, 1.0), quiet_trainer(accelerator="auto", max_steps=2)
    assert trainer.strategy.root_device.type == "mps"
    with pytest.warns(match="runs on the CPU"):
        trainer.fit(ScoreModule(theory), datamodule=EnsembleDataModule(theory, 32))
    assert trainer.global_step == 2

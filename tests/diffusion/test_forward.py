import math

import pytest
import torch
from checks import assert_mean, scrambled_model
from hypothesis import given
from hypothesis import strategies as st

from gaugediff.diffusion.forward import diffuse
from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.montecarlo.chains import Chains
from gaugediff.physics.exact_score import exact_score
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.registry import build

THEORY = Theory(SU(3), Lattice((4, 6)), 6.0)


@pytest.mark.parametrize("name", ["paper", "exponential"])
@given(t=st.floats(0.001, 0.999))
def test_the_variance_is_the_integral_of_the_rate(name, t):
    schedule, h = build("schedule", {"name": name}, theory=THEORY), 1e-7
    slope = (schedule.variance(t + h) - schedule.variance(t - h)) / (2 * h)
    assert slope.item() == pytest.approx(schedule.rate(t).item(), rel=1e-5)
    assert schedule.variance(0.0) == 0


def test_epsilon_survives_a_single_precision_time():
    schedule = build("schedule", {"name": "paper"}, theory=THEORY)
    assert schedule.variance(torch.ones(1)).item() == pytest.approx(3 / 16 * math.log(1e8 + 1))


@pytest.mark.parametrize("extents", [(6, 8), (4, 4, 5)])
def test_loops_decay_with_their_perimeter(extents, group, backend, rng):
    theory = Theory(group, Lattice(extents), 1.0)
    schedule = build("schedule", {"name": "paper"}, theory=theory)
    for t, links in diffuse(backend.unit(group, theory.lattice, 48), schedule, [0.1, 0.5, 0.9, 1.0], rng):
        found = measure(links, ["1x1", "2x1", "2x2"])
        assert_mean(found["1x1"], 1 - t)
        for name, perimeter in (("2x1", 6), ("2x2", 8)):
            assert_mean(found[name], math.exp(-perimeter * group.casimir * schedule.variance(t) / 2))


@pytest.mark.parametrize("settings", [{"target": "blend"}, {"target": "paper", "noise_steps": 32}])
def test_the_mean_of_the_target_is_the_exact_score(settings, group, rng):
    theory = Theory(group, MATRIX, 3.0)
    model = scrambled_model(theory, {"name": "mlp"}, Backend())
    data = Chains(theory, {"name": "hmc"}, Backend(), 0, count=20000).draw()
    for time in (0.05, 0.5):
        t = torch.full((len(data),), time, dtype=torch.float64)
        noisy, target = ScoreMatching(**settings).noise(model, t, Backend().pack(data), rng)
        exact = Backend().pack(exact_score(theory, model.schedule.variance(t), noisy.unpack()))
        assert_mean((target - exact).dot(exact), 0)


def test_the_weights_differ_by_their_formulas():
    model, losses = scrambled_model(THEORY, {"name": "conv"}, Backend()), {}
    for weight in ("sigma", "variance", "likelihood"):
        rng = torch.Generator().manual_seed(0)
        losses[weight], t = ScoreMatching(weight=weight)(
            model, Backend().haar(SU(3), THEORY.lattice, 8, rng), rng
        )
    assert torch.equal((8 * t).floor(), torch.arange(8.0, dtype=t.dtype))
    sigma = model.schedule.variance(t).sqrt()
    torch.testing.assert_close(losses["variance"], losses["sigma"] * sigma)
    torch.testing.assert_close(losses["likelihood"], losses["sigma"] / sigma * model.schedule.rate(t))

"""Tensors in, tensors out."""

import math

import numpy as np
import pytest
import torch
from checks import assert_mean, assert_near, random_links
from hypothesis import given
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.diffusion.model import build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU

THEORY = gd.Theory("su3", "4x6", beta=6)
PLAQUETTE = 0.4225317


@pytest.fixture(scope="module")
def links():
    return gd.generate(THEORY, 500, algorithm="heatbath", seed=1)


@pytest.fixture(scope="module")
def model():
    return gd.load("su3_2d_beta6")


def test_a_theory_is_written_in_any_spelling_and_prints_as_its_own_source():
    assert (
        gd.Theory("SU(3)", [4, 6], np.float32(6))
        == THEORY
        == eval(repr(THEORY), vars(gd) | {"Theory": gd.Theory})
    )
    assert gd.Theory("su2", None, 1).is_matrix_model


@given(st.integers(2, 4), st.lists(st.integers(2, 3), min_size=2, max_size=4), st.floats(0.1, 10))
def test_the_force_on_tensors_is_the_slope_of_the_action(n, extents, beta):
    theory, rng = gd.Theory(f"su{n}", extents, beta), torch.Generator().manual_seed(n)
    u = random_links(SU(n), tuple(extents), 2, rng)
    step = SU(n).gaussian_like(u, rng)
    ahead, behind = (theory.action(torch.matrix_exp(size * step) @ u) for size in (1e-5, -1e-5))
    assert_near((theory.force(u).conj() * step).real.flatten(1).sum(1), (behind - ahead) / 2e-5, 1e-6)


def test_the_action_is_differentiable_in_single_precision_too(links):
    u = links[:2].clone().requires_grad_()
    THEORY.action(u).sum().backward()
    assert_near(-THEORY.group.project_algebra(u.grad @ u.detach().mH), THEORY.force(links[:2]), 1e-5)


def test_generate_and_measure_give_the_exact_plaquette(links):
    measured = gd.measure(links, ["1x1", "2x2"])
    assert links.shape == (500, 4, 6, 2, 3, 3) and measured["2x2"].shape == (500,)
    assert_mean(measured["1x1"], PLAQUETTE)
    assert_near(gd.measure(links, "1x1", backend="torch")["1x1"], measured["1x1"], 1e-5)
    assert "spread" in repr(measured) and "<td>2x2</td>" in measured._repr_html_()


def test_calls_differ_without_a_seed_and_follow_torchs(model, links):
    calls = [
        lambda **seed: gd.generate(THEORY, 2, algorithm="heatbath", **seed),
        lambda **seed: gd.hmc(links[:8], beta=6, trajectories=1, **seed),
        lambda **seed: model.sample(2, lattice="4x4", **seed).links,
    ]
    for call in calls:
        torch.manual_seed(3)
        first, second, state = call(), call(), torch.get_rng_state()
        assert not torch.equal(first, second)
        assert torch.equal(call(seed=0), call(seed=0)) and torch.equal(state, torch.get_rng_state())
        torch.manual_seed(3)
        assert torch.equal(call(), first)


def test_a_loop_of_unseeded_trajectories_stays_in_equilibrium(links):
    torch.manual_seed(0)
    u = links[:128]
    for _ in range(60):
        u = gd.hmc(u, beta=6, trajectories=1)
    assert_mean(gd.measure(u)["1x1"], PLAQUETTE)


def test_weighted_samples_are_judged_with_their_weights(model):
    samples = model.sample(200, lattice="4x6", sampler={"name": "exact", "steps": 60}, seed=1)
    verdict = gd.judge(THEORY, samples, seed=1)
    assert verdict.status == "consistent"
    assert abs(verdict.weights.log_z - verdict.weights.log_z_exact) < 4 * verdict.weights.log_z_error < 0.3
    assert gd.judge(THEORY, samples.links, log_weights=samples.log_weights, seed=1) == verdict
    assert samples.staples == 60 * 24 and "effective sample size" in repr(samples)
    assert verdict.sentence in repr(verdict) and "<th>bias / sigma</th>" in verdict._repr_html_()
    assert model.theory.lattice.extents == (16, 16)


def test_a_sampler_is_adjusted_or_replaced(model):
    choices = [None, {"steps": 1}, {"name": "sde", "steps": 3}]
    assert [model.sample(1, lattice="4x4", sampler=choice).staples for choice in choices] == [528, 88, 66]


def test_judge_makes_its_own_reference_where_nothing_is_exact():
    right, wrong = (gd.Theory("su2", "2x4x4", beta=beta) for beta in (2.0, 2.6))
    made = gd.generate(right, 256, algorithm="heatbath", seed=5)
    verdict = gd.judge(right, made, seed=5)
    assert verdict.status == "consistent" and verdict.observables["1x1"].target.source == "Monte Carlo"
    assert gd.judge(wrong, made, seed=5).worst_bias > 1


@pytest.mark.parametrize(
    ("group", "lattice", "beta"),
    [("su3", "4x6", 6), ("su2", "2x4x4x2", 2.3), ("su4", "2x3", 7), ("su3", None, 5)],
)
def test_the_schwinger_dyson_identity_passes_monte_carlo_and_fails_a_wrong_coupling(group, lattice, beta):
    theory, wrong = (gd.Theory(group, lattice, value) for value in (beta, 1.3 * beta))
    made = gd.generate(theory, 1024, algorithm="heatbath", seed=2)
    passed, failed = (gd.judge(t, made, reference=0, chains=64) for t in (theory, wrong))
    assert abs(passed.schwinger_dyson.z) < 3.5 < 8 < failed.schwinger_dyson.z
    assert failed.status == "biased" != passed.status
    assert "necessary and not sufficient" in repr(passed)


def test_repeated_configurations_are_noticed(links):
    with pytest.warns(UserWarning, match="100 of 200 configurations repeat"):
        gd.judge(THEORY, torch.cat([links[:100]] * 2), reference=0)
    with pytest.raises(gd.InputError, match="share 50 configurations"):
        gd.judge(THEORY, links[:100], reference=links[50:].to(torch.complex128))


class Plain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(1 + 2j))

    def forward(self, t, links):
        return self.factor * links + THEORY.force(links)


def test_the_cost_of_a_plain_network_is_unknown_even_if_the_sampler_counts_its_own():
    plain = build_model(THEORY, Plain(), {"name": "paper"}, Backend())
    samples = plain.sample(2, sampler={"name": "exact", "steps": 2})
    assert math.isnan(samples.staples) and "uncounted" in repr(samples)


def test_the_backend_and_complex_weights_follow_the_models_precision():
    plain = build_model(THEORY, Plain(), {"name": "paper"}, Backend()).double()
    assert plain.network.factor.item() == 1 + 2j
    assert plain.sample(1, sampler={"steps": 1}).links.dtype == plain.network.factor.dtype == torch.complex128


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u, m: gd.Theory("su3", "8", 6), "two extents"),
        (lambda u, m: gd.Theory("su3", "8x8", "6"), "finite number"),
        (lambda u, m: THEORY.action(u[0]), "shape"),
        (lambda u, m: THEORY.action(u.transpose(1, 2)), "not those of SU"),
        (lambda u, m: THEORY.force(u.tolist()), "must be a tensor"),
        (lambda u, m: gd.generate("su3", 4), "expected a theory"),
        (lambda u, m: gd.generate(THEORY, 0), "count"),
        (lambda u, m: gd.generate(THEORY, 2, algorithm="heat"), "heatbath"),
        (lambda u, m: gd.generate(THEORY, 2, seed=1.5), "seed"),
        (lambda u, m: gd.measure(u, ["plaquete"]), "unknown observable"),
        (lambda u, m: m.sample(2, lattice="4x4x4"), "another dimension"),
        (lambda u, m: m.sample(2, sampler={"step": 2}), "did you mean 'steps'"),
        (lambda u, m: gd.judge(m.theory, u), "not those of SU"),
        (lambda u, m: gd.judge(THEORY, 2 * u), "not in SU"),
        (lambda u, m: gd.judge(THEORY, u, log_weights=torch.zeros(3)), "log_weights"),
    ],
)
def test_bad_input_is_named(links, model, call, message):
    with pytest.raises(gd.InputError, match=message):
        call(links[:4], model)

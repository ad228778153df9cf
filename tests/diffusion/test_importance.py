import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_mean, random_links, scrambled_model

from gaugediff.diffusion.guided import curved_move, guided_move
from gaugediff.diffusion.importance import Exact
from gaugediff.diffusion.weights import effective_fraction, independence_chain, log_partition
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.exact import exact_log_partition, exact_mean
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError


@pytest.mark.parametrize(
    ("name", "settings", "count"),
    [
        ("numba", {}, 30000),
        ("numba", {"guided": False}, 30000),
        ("numba", {"curved": True}, 30000),
        ("torch", {}, 3000),
    ],
)
def test_a_wrong_network_and_few_steps_still_give_exact_results(name, settings, count, any_group, rng):
    group, network = any_group, "resnet" if any_group.special else "gated"
    theory, backend = (
        Theory(group, Lattice((2, 3)), (0.3 if group.n > 1 else 0.6) * group.n**2),
        Backend(name),
    )
    model = scrambled_model(theory, {"name": network, "width": 1, "layers": 1}, backend)
    model.size *= 0.5
    samples = Exact(steps=6, **settings)(model, backend.haar(group, theory.lattice, count, rng), rng)
    plaquette, exact = measure(samples.links, ["1x1"])["1x1"], exact_mean(theory, "1x1")
    weights = np.exp(samples.log_weights.numpy() - exact_log_partition(theory))
    with pytest.raises(AssertionError):
        assert_mean(plaquette, exact)
    assert effective_fraction(samples.log_weights.numpy())[0] * count > 200
    assert_mean(weights, 1)
    assert_mean(weights * (plaquette - exact), 0)


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize(("guide", "weights"), [(guided_move, 0.25), (curved_move, [0.25, -0.2, 0.1])])
def test_the_guided_jacobian_is_that_of_finite_differences(n, guide, weights, rng):
    group, h = SU(n), 1e-6
    links = random_links(group, (2, 3), 1, rng)
    drift, noise = (0.3 * group.gaussian_like(links, rng) for _ in range(2))
    size = 12 * group.dimension
    spanning = torch.view_as_real(group.gaussian_like(links.repeat(size, 1, 1, 1, 1, 1), rng)).flatten(1)
    basis = torch.linalg.qr(spanning.T).Q.T.contiguous()
    directions = torch.view_as_complex(basis.view(size, *links.shape[1:], 2))

    def move(offsets):
        u, a, xi = (DOUBLE.pack(x.expand_as(offsets)) for x in (links, drift, noise + offsets))
        _, step, log_jacobian = guide(u, a, xi, torch.tensor([weights] * size))
        return torch.view_as_real(step.unpack()).flatten(1) @ basis.T, log_jacobian[0].item()

    (ahead, claimed), (behind, _) = move(h * directions), move(-h * directions)
    assert torch.linalg.slogdet((ahead - behind) / (2 * h)).logabsdet == pytest.approx(claimed, abs=1e-5)


def test_exact_sampling_refuses_a_corrector():
    with pytest.raises(InputError, match="corrector"):
        Exact(corrector=lambda model, t, links, rng: links)


def test_estimates_from_lognormal_weights_and_their_errors():
    log_weights = 1000 + 0.6 * np.random.default_rng(0).normal(size=(400, 1000))
    for estimator, expected in ((effective_fraction, np.exp(-0.36)), (log_partition, 1000.18)):
        values, errors = np.array([estimator(row) for row in log_weights]).T
        assert values.mean() == pytest.approx(expected, abs=0.004)
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.15)


def test_one_overwhelming_weight_has_no_finite_error():
    assert log_partition(np.array([0.0, -2000, -2001]))[1] == np.inf


def test_the_independence_chain_has_the_weighted_distribution():
    proposals = np.random.default_rng(1).normal(size=(100, 400))
    assert_mean([x[independence_chain(0.5 * x, seed)].mean() for seed, x in enumerate(proposals)], 0.5)

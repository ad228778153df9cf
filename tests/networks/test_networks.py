import pytest
import torch
from checks import DOUBLE, assert_near, random_links, scrambled_model

from gaugediff import equivariance
from gaugediff.diffusion.model import build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice, gauge_transform
from gaugediff.networks.moments import moments_of
from gaugediff.networks.operations import downsample, upsample
from gaugediff.networks.soap import SOAP
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import build

NETWORKS = {
    "conv": ({"name": "conv"}, (3, 5), 1),
    "conv 4D": ({"name": "conv", "channels": [2]}, (2, 3, 2, 4), 1),
    "resnet": ({"name": "resnet", "width": 3, "layers": 3}, (3, 4, 2), 1),
    "momentnet": ({"name": "momentnet", "width": 2, "layers": 2}, (3, 4, 2), 1),
    "loopnet": ({"name": "loopnet", "width": 2, "layers": 2}, (3, 4, 2), 1),
    "deep": ({"name": "deep", "blocks": [1, 3], "windows": [0.6], "shallow": 0}, (3, 4, 2), 1),
    "unet": ({"name": "unet", "width": 2}, (4, 6, 4), 2),
    "deep unet": ({"name": "unet", "width": 2, "depth": 2, "layers": 1}, (8, 12), 4),
}
TIMES = torch.tensor([0.0, 0.4, 0.9])


@pytest.mark.parametrize("name", NETWORKS)
def test_scores_have_the_symmetries_of_the_theory(name, group, backend, rng):
    network, extents, stride = NETWORKS[name]
    model = scrambled_model(Theory(group, Lattice(extents), 4.0), network, backend)
    score = model.score(TIMES, random_links(group, extents, 3, rng).to(backend.dtype))
    assert score.abs().max() > 0.1
    assert_near(group.project_algebra(score), score, 1e-6)
    found = equivariance(model, model.theory, stride=stride, only=["gauge", "translation", "conjugation"])
    assert all(violation < 2e-5 for violation in found.values()), found


def test_upsampling_undoes_downsampling(backend, rng):
    links = random_links(SU(3), (4, 6), 2, rng)
    field = backend.pack(links)
    assert_near(downsample(field).unpack()[:, :, :, 1], links[:, ::2, ::2, 1] @ links[:, ::2, 1::2, 1], 1e-6)
    assert_near(upsample(downsample(field), field).unpack(), links, 1e-6)


@pytest.mark.parametrize("name", NETWORKS)
def test_backends_agree_in_scores_and_gradients(name, group, rng):
    network, extents, _ = NETWORKS[name]
    links, results = random_links(group, extents, 3, rng), []
    for backend in (Backend("numba"), DOUBLE):
        model = scrambled_model(Theory(group, Lattice(extents), 4.0), network, backend)
        score = model(TIMES, backend.pack(links))
        score.dot(score).sum().backward()
        with torch.no_grad():  # sampling takes another path through the kernels
            assert_near(model(TIMES, backend.pack(links)).unpack(), score.unpack(), 1e-5)
        assert all(weight.grad.abs().max() > 0 for weight in model.parameters())
        results.append((score.unpack(), torch.cat([weight.grad.flatten() for weight in model.parameters()])))
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected, 5e-5)


def test_each_time_goes_to_the_network_of_its_window(backend, rng):
    model = scrambled_model(Theory("su2", "3x4", 4.0), NETWORKS["deep"][0] | {"shallow": 1}, backend).eval()
    links, t = random_links(SU(2), (3, 4), 4, rng).to(backend.dtype), torch.tensor([0.9, 0.6, 0.7, 0.1])
    with count_staples() as cost:
        together = model.score(t, links)
    assert cost.per_sample(model.theory.lattice, 1) == 2 * (8 + 1) + 2 * 24
    assert_near(together, torch.cat([model.score(t[[k]], links[[k]]) for k in range(4)]), 1e-5)


def test_extrapolation_leads_away_from_the_early_readout_after_its_start(backend, rng):
    model = scrambled_model(Theory("su2", "3x4", 4.0), NETWORKS["deep"][0] | {"shallow": 1}, backend)
    links, t = random_links(SU(2), (3, 4), 2, rng).to(backend.dtype), torch.tensor([0.70001, 0.90001])
    # These times are among those that train the early readout.
    shallow, deep = model.train().score(t, links), model.eval().score(t, links)
    found = model.given(extrapolation=(1.5, 0.8)).score(t, links)
    assert (deep - shallow).abs().max() > 0.01
    assert_near(found, torch.stack([deep[0], deep[1] + 1.5 * (deep[1] - shallow[1])]), 1e-5)
    assert torch.equal(model.score(t, links), deep)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_network_of_traces_respects_conjugation(n, rng):
    model = scrambled_model(Theory(SU(n), MATRIX, 4.0), {"name": "traces"}, DOUBLE)
    links, g = random_links(SU(n), (1,), 3, rng), random_links(SU(n), (1,), 3, rng)
    assert_near(model.score(TIMES, g @ links @ g.mH), g @ model.score(TIMES, links) @ g.mH, 1e-10)


def test_coarse_staples_count_as_their_share(rng):
    theory = Theory(SU(2), Lattice((8, 4)), 2.0)
    with count_staples() as cost:
        scrambled_model(theory, {"name": "unet"}, Backend())(
            0.5, Backend().haar(SU(2), theory.lattice, 2, rng)
        )
    assert cost.per_sample(theory.lattice, 2) == (1 + 4) + (4 + 4) / 4 + (4 + 4)


@pytest.mark.parametrize(
    ("network", "lattice", "cause"),
    [
        ({"name": "unet"}, Lattice((6, 5)), "cannot halve"),
        ({"name": "unet", "depth": 2}, Lattice((4, 8)), "cannot halve"),
        ({"name": "conv", "channels": [0]}, Lattice((4, 4)), "channel count"),
        ({"name": "conv", "chanels": [2]}, Lattice((4, 4)), "did you mean 'channels'"),
        ({"name": "conv"}, MATRIX, "model=mlp"),
        ({"name": "mlp"}, Lattice((4, 4)), "dimension=0"),
    ],
)
def test_unsuitable_networks_are_refused(network, lattice, cause):
    with pytest.raises(InputError, match=cause):
        build("network", network, group=SU(3), lattice=lattice)


def miss_of_a_noisy_fit(optimiser, design, rng):
    weights = [torch.ones(shape, requires_grad=True) for shape in ((4, 12), (4, 8), ())]
    descent = optimiser(weights)
    for step in range(800):
        for group in descent.param_groups:
            group["lr"] = 0.03 * (1 - step / 800)
        features, noise = torch.randn(256, 20, generator=rng) @ design, torch.randn(256, 4, generator=rng)
        descent.zero_grad()
        (features @ torch.cat(weights[:2], 1).T + weights[2] + noise).square().mean().backward()
        descent.step()
    return (torch.cat(weights[:2], 1).square().mean() + weights[2] ** 2).item()


def test_soap_beats_adam_on_noisy_fits_with_correlated_features(rng):
    """The gain differs much from one problem to the next, so it is judged over several."""
    designs = torch.logspace(0, -1.5, 20)[:, None] * torch.linalg.qr(torch.randn(6, 20, 20, generator=rng)).Q
    soap, adam = (
        sum(miss_of_a_noisy_fit(kind, x, rng) for x in designs) for kind in (SOAP, torch.optim.Adam)
    )
    assert soap < adam / 2


@pytest.mark.parametrize("extents", [(3, 5), (3, 4, 2)])
def test_gated_layers_are_equivariant_and_agree_between_backends(extents, any_group, rng):
    theory, network = Theory(any_group, extents, 4.0), {"name": "gated", "width": 2, "layers": 5}
    network["reach"] = (any_group.n, len(extents)) == (1, 2)
    links, g, results = (
        random_links(any_group, extents, 3, rng),
        any_group.haar((3, *extents), rng, torch.complex128),
        [],
    )
    for backend in (Backend("numba"), DOUBLE):
        model = scrambled_model(theory, network, backend)
        score = model(TIMES, backend.pack(links, any_group))
        score.dot(score).sum().backward()
        with torch.no_grad():
            turned = (
                model(TIMES, backend.pack(gauge_transform(links, g).roll(1, 1), any_group))
                .unpack()
                .roll(-1, 1)
            )
        assert_near(turned, g.unsqueeze(-3) @ score.unpack().cdouble() @ g.unsqueeze(-3).mH, 5e-5)
        results.append((score.unpack(), torch.cat([weight.grad.flatten() for weight in model.parameters()])))
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected, 1e-4)


def test_a_model_of_many_couplings_is_smooth_in_beta_and_warns_outside(rng):
    theory, links = Theory("su2", "3x4", 4.0), random_links(SU(2), (3, 4), 3, rng).cfloat()
    model = build_model(theory, NETWORKS["resnet"][0], {"name": "paper"}, Backend(), betas=[2, 4, 6])
    for weight in model.parameters():
        weight.data.normal_(std=0.2, generator=rng)
    low, near, high = (model.at(beta).score(TIMES, links) / beta for beta in (3, 3.01, 6))
    assert 0 < (near - low).norm() < 0.02 * (high - low).norm()
    assert_near(model.at(5).score(TIMES, links)[:1], theory.at(5).force(links[:1]), 1e-5)
    with pytest.warns(UserWarning, match="outside the model's range of 2 to 6"):
        model.at(6.5)
    with pytest.raises(InputError, match="betas="):
        scrambled_model(theory, {"name": "conv"}, Backend()).at(5)


@pytest.mark.parametrize("extents", [(4, 6), (2, 4, 2, 4)])
def test_with_fermions_a_score_stays_equivariant_and_breaks_the_centre(extents, backend, rng):
    group, network = SU(2), NETWORKS["resnet"][0]
    links, g = random_links(group, extents, 3, rng).cfloat(), group.haar((3, *extents), rng)
    flipped = links.clone()
    flipped[..., 0, -1, :, :] *= -1
    pure, model = (
        scrambled_model(Theory(group, extents, 4.0, fermions=x), network, backend)
        for x in (None, {"kappa": 0.1})
    )
    assert_near(pure.score(TIMES, flipped), pure.score(TIMES, links), 1e-5)
    score = model.score(TIMES, links)
    assert (model.score(TIMES, flipped) - score).abs().max() > 0.01
    assert_near(
        model.score(TIMES, gauge_transform(links, g)), g.unsqueeze(-3) @ score @ g.unsqueeze(-3).mH, 5e-5
    )


def test_moments_made_without_gradients_do_not_hide_them_later(rng):
    links = DOUBLE.pack(random_links(SU(3), (3, 4), 2, rng).requires_grad_())
    with torch.no_grad():
        moments_of(links)
    assert moments_of(links).data.requires_grad

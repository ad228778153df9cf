"""A user's network from `gaugediff.nn`, and the measure of its symmetries."""

import math
import warnings
from itertools import pairwise

import pytest
import torch
from checks import DOUBLE, assert_near, quiet_trainer, random_links, scrambled_model
from hypothesis import given
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.fields import symmetries
from gaugediff.fields.group import SU, Group
from gaugediff.training import EnsembleDataModule, ScoreModule

THEORY = gd.Theory("su3", "4x6", 4.0)
TIMES = torch.tensor([0.0, 0.4, 0.9])


class Chain:
    def build(self):
        self.layers = torch.nn.ModuleList(gd.nn.GaugeLinkConv(a, b, 2) for a, b in pairwise([1, 2, 3, 1]))
        self.readout = gd.nn.Readout()
        return self

    def forward(self, t, links):
        channels = links
        for layer in self.layers:
            channels = layer(t, channels)
        return self.readout(t, channels, links)


class OnFields(Chain, gd.nn.Network):
    pass


class OnTensors(Chain, torch.nn.Module):
    pass


class Halving(gd.nn.Network):
    def __init__(self):
        super().__init__()
        self.first, self.coarse = gd.nn.GaugeLinkConv(1, 2, 2), gd.nn.GaugeLinkConv(2, 2, 2)
        self.last, self.gain = gd.nn.ResidualLayer(3, 1, 2), gd.nn.TimeWeights(1.0)
        self.down, self.up, self.readout = gd.nn.Downsample(), gd.nn.Upsample(), gd.nn.Readout()

    def forward(self, t, links):
        fine = self.first(t, links)
        back = self.up(t, self.coarse(t, self.down(t, fine)), fine)
        return self.readout(t, self.last(t, gd.nn.join(back, links), links), links) * self.gain(t)


class Dense(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def forward(self, t, links):
        return links * self.weight


def scrambled(module, rng):
    for weight in module.parameters():
        weight.data.normal_(std=0.5, generator=rng)
    return module


@pytest.mark.parametrize("kind", [OnFields, OnTensors])
def test_a_stack_of_layers_is_our_network(kind, backend, rng):
    links, results = random_links(SU(3), (4, 6), 3, rng).to(backend.dtype), []
    for network in ({"name": "conv", "channels": [2, 3]}, kind().build()):
        model = scrambled_model(THEORY, network, backend)
        score = model.score(TIMES, links)
        score.abs().square().sum().backward()
        results.append((score, torch.cat([weight.grad.flatten() for weight in model.parameters()])))
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected, 2e-5)
    staples = model.sample(2, sampler={"name": "ode", "steps": 1}).staples
    assert staples == 4 * (1 + 2 + 3) if kind is OnFields else math.isnan(staples)
    assert_near(model.network(TIMES, links) * model.size * (1 - TIMES).view(3, 1, 1, 1, 1, 1), score, 1e-5)


def test_layers_take_tensors_and_pass_gradients_to_them(any_group, rng):
    first, last = scrambled(gd.nn.GaugeLinkConv(1, 3, 2), rng), scrambled(gd.nn.ResidualLayer(4, 1, 2), rng)
    links, step = random_links(any_group, (3, 4), 3, rng), 1e-6
    change = any_group.gaussian_like(links, rng) @ links

    def value(u):
        channels = first.double()(TIMES, u)
        assert channels.shape == (3, 3, *u.shape[1:])
        return last.double()(TIMES, gd.nn.join(channels, u), u).real.square().sum()

    (gradient,) = torch.autograd.grad(value(links.requires_grad_()), links)
    slope = (value(links + step * change) - value(links - step * change)) / (2 * step)
    assert (gradient.conj() * change).real.sum().item() == pytest.approx(slope.item(), rel=1e-6)


@pytest.mark.parametrize("name", ["layer", "stack", "downsample", "halving"])
def test_each_part_has_its_symmetries(name, group, backend, rng):
    module = {
        "layer": gd.nn.GaugeLinkConv(1, 3, 2),
        "stack": OnTensors().build(),
        "downsample": gd.nn.Downsample(),
        "halving": Halving(),
    }[name]
    theory, stride = gd.Theory(group, "4x6", 4.0), 1 if name in ("layer", "stack") else 2
    found = gd.equivariance(scrambled(module, rng), theory, stride=stride, backend=backend.name)
    assert list(found) == ["gauge", "translation", "rotation", "reflection", "conjugation"]
    kept = found if stride == 1 else ["gauge", "translation", "conjugation"]
    assert all(found[symmetry] < 2e-5 for symmetry in kept), found
    if name == "halving":
        assert gd.equivariance(module, theory, only="translation")["translation"] > 0.01


def force(links):
    return gd.Theory("su3", links.shape[1:3], 4.0).force(links)


def along(values, axis):
    return torch.tensor(values).view(-1, *[1] * (5 - axis))


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda t, u: force(u), ""),
        (lambda t, u: u, "gauge"),
        (lambda t, u: force(u) * along([1.0, 2.0], 3), "rotation"),
        (lambda t, u: force(u) * along([1.0, 2.0, 4.0, 8.0], 1), "translation rotation reflection"),
        (lambda t, u: 1j * force(u) @ force(u), "rotation reflection conjugation"),
    ],
)
def test_equivariance_finds_what_is_broken_and_nothing_else(function, broken):
    found = gd.equivariance(function, gd.Theory("su3", "4x4", 4.0))
    assert [name for name, violation in found.items() if violation > 1e-5] == broken.split()
    assert all(found[name] > 0.1 for name in broken.split())


@given(
    st.sampled_from(["u1", "u2", "su2", "su3"]),
    st.lists(st.integers(2, 4), min_size=2, max_size=4),
    st.randoms(use_true_random=False),
)
def test_the_transformations_keep_the_action(name, extents, random):
    links = random_links(Group.parse(name), tuple(extents), 1, torch.Generator().manual_seed(1))
    mu, nu = random.sample(range(len(extents)), 2)
    values = [
        gd.Theory(name, u.shape[1:-3], 2.0).action(u).item()
        for u in (
            links,
            symmetries.rotate(links, mu, nu),
            symmetries.reflect(links, mu),
            symmetries.translate(links, mu, 1),
            symmetries.conjugate(links),
        )
    ]
    assert values == pytest.approx([values[0]] * 5, abs=1e-10)
    turned = links
    for _ in range(4):
        turned = symmetries.rotate(turned, mu, nu)
    assert torch.equal(turned, links)


@pytest.mark.parametrize(("network", "count"), [(Dense, 1), (Halving, 0)])
def test_training_warns_once_about_a_network_without_gauge_symmetry(network, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = EnsembleDataModule(THEORY, 8, 0, batch_size=4, algorithm="heatbath", chains=8)
        quiet_trainer(max_steps=3).fit(ScoreModule(THEORY, network()), datamodule=data)
    assert sum("not gauge-equivariant" in str(warning.message) for warning in caught) == count


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (lambda u: gd.nn.GaugeLinkConv(2, 1, 2)(TIMES, u), "GaugeLinkConv takes 2 channel"),
        (lambda u: gd.nn.ResidualLayer(1, 1, 2)(TIMES, u), "layer.t, channels, base"),
        (lambda u: gd.nn.GaugeLinkConv(1, 1, 2)(0.5, u), "t must be a tensor"),
        (lambda u: gd.nn.GaugeLinkConv(1, 1, 2)(TIMES[:2], u), "3 configurations"),
        (lambda u: gd.nn.Readout()(TIMES[:2], u, u), "3 configurations"),
        (lambda u: gd.nn.Readout()(TIMES, gd.nn.join(u, u), u), "Readout takes 1 channel"),
        (lambda u: gd.nn.Readout()(TIMES, u[:, :2], u), "Readout takes .* one lattice"),
        (lambda u: gd.nn.Downsample()(TIMES, u[:, :3]), "cannot halve lattice 3x6"),
        (lambda u: gd.nn.Upsample()(TIMES, u, u), "twice the extents"),
        (lambda u: gd.equivariance(lambda t, u: u[0], THEORY), "must return complex"),
        (lambda u: gd.equivariance(Dense(), THEORY, only="parity"), "unknown symmetry"),
        (lambda u: scrambled_model(THEORY, Dense(), DOUBLE).given(size=1), "does not list 'size'"),
    ],
)
def test_misuse_is_named(call, fault, rng):
    with pytest.raises(gd.InputError, match=fault):
        call(SU(3).haar((3, 4, 6, 2), rng))

"""Weights that depend on direction."""

import pytest
import torch
from checks import DOUBLE, assert_near, random_links, scrambled_model

import gaugediff as gd
from gaugediff.diffusion.symmetry import Move, violations
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.networks.axes import axis_weights, classes_in, prepare_for, staples_by_side, tell_apart
from gaugediff.networks.operations import by_direction

NETWORKS = [
    {"name": "conv", "channels": [2]},
    {"name": "resnet", "width": 2, "layers": 2},
    {"name": "momentnet", "width": 2, "layers": 2},
    {"name": "loopnet", "width": 2, "layers": 2},
    {"name": "deep", "blocks": [1], "windows": [], "shallow": 0},
    {"name": "gated", "width": 2, "layers": 2},
    {"name": "unet", "width": 2, "layers": 1},
    {"name": "cascade", "blocks": 1, "coarse_blocks": 1, "smooth_blocks": 1, "final_layers": 2},
]
THEORY, TIMES = gd.Theory("su2", "4x4x4", 4.0), torch.tensor([0.1, 0.4, 0.6])


def scramble(model):
    rng = torch.Generator().manual_seed(1)
    for weight in axis_weights(model):
        weight.data = 0.3 * torch.randn(weight.shape, generator=rng).to(weight)


@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: network["name"])
def test_a_network_keeps_its_function_and_then_loses_just_those_rotations(network, rng):
    links, special, results = random_links(SU(2), (4, 4, 4), 3, rng), NETWORKS.index(network) % 3, []
    for backend in (Backend("numba"), DOUBLE):
        model = scrambled_model(THEORY, network, backend)
        before = model(TIMES, backend.pack(links)).unpack()
        tell_apart(model.network, tuple(int(mu == special) for mu in range(3)))
        assert_near(model(TIMES, backend.pack(links)).unpack(), before, 1e-5)
        scramble(model)
        score = model(TIMES, backend.pack(links))
        score.dot(score).sum().backward()
        gradients = [x.grad.flatten() for x in model.parameters() if x.grad is not None]
        assert network["name"] == "cascade" or all(x.grad.abs().max() > 0 for x in axis_weights(model))
        results.append((score.unpack(), torch.cat(gradients)))
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected, 5e-5)
    moves = [Move("gauge"), *(Move("rotation", plane) for plane in ((0, 1), (0, 2), (1, 2)))]
    found = violations(model, THEORY, [move.of(THEORY) for move in moves])
    for move, violation in list(zip(moves, found, strict=True))[: 1 if network["name"] == "unet" else None]:
        assert violation > 0.01 if special in move.axes else violation < 1e-9


def test_staples_by_side_are_those_of_their_planes(backend, rng):
    links = random_links(SU(2), (2, 3, 4, 2), 2, rng)
    u, parts = links.unbind(-3), list(staples_by_side(backend.pack(links), (0, 1, 0, 2)))
    for part, sides in zip(parts, ([0, 2], [1], [3]), strict=True):
        for mu in range(4):
            expected = torch.zeros_like(u[mu])
            for nu in set(sides) - {mu}:
                ahead = u[nu].roll(-1, 1 + mu)
                expected += ahead @ u[mu].roll(-1, 1 + nu).mH @ u[nu].mH
                expected += (ahead.mH @ u[mu].mH @ u[nu]).roll(1, 1 + nu)
            assert (part.unpack()[..., mu, :, :] - expected).abs().max() < 1e-5


def test_factors_find_their_direction_in_tiles(tiles, rng):
    links, factors = random_links(SU(2), (6, 12, 8), 2, rng), torch.rand(2, 1, 3, generator=rng)
    field = Backend("numba").pack(links)
    assert type(field).__name__ == "TiledField"
    assert_near(by_direction(field, factors).unpack(), links * factors.view(2, 1, 1, 1, 3, 1, 1), 1e-6)


def test_a_state_brings_its_classes_and_finer_ones_change_nothing(rng):
    links = random_links(SU(2), (4, 4, 4), 3, rng)
    model, other = (scrambled_model(THEORY, NETWORKS[1], DOUBLE) for _ in range(2))
    symmetric = other.state_dict()
    tell_apart(model, (0, 1, 1))
    scramble(model)
    other.load_state_dict(model.state_dict())
    tell_apart(other, (0, 0, 1))
    assert classes_in(other) == (0, 1, 2) and "tell x and yt apart" in repr(model)
    assert_near(other.score(TIMES, links), model.score(TIMES, links), 1e-12)
    prepare_for(other, symmetric)
    assert other.state_dict().keys() == symmetric.keys()

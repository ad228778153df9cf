"""Derivatives of scores and actions are right, as finite differences tell, or are refused."""

from functools import partial

import pytest
import torch
from checks import DOUBLE, NETWORKS, assert_near, random_links, scrambled_model
from torch import func
from torch.autograd import forward_ad, functional

import gaugediff as gd
from gaugediff.fields.backend import Backend
from gaugediff.training import ScoreModule

TIMES = torch.tensor([0.3, 0.8])


@gd.register("term", "squared_corner")
def squared_corner(links):
    return links[:, 0, 0, 0, 0, 0].real.square()


def slope(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def inner(a, b):
    return (a.conj() * b).real.sum()


def assert_derivatives(function, exact, links, rng):
    """`function` is in single precision on the default backend, and `exact` in double precision."""
    direction = torch.randn(links.shape, generator=rng, dtype=links.dtype)
    tangent, u, v = slope(exact, links, direction), links.cfloat(), direction.cfloat()
    assert_near(functional.jvp(function, u, v)[1], tangent, 1e-3)
    assert_near(func.jvp(function, (u,), (v,))[1], tangent, 1e-3)
    with forward_ad.dual_level():
        assert_near(forward_ad.unpack_dual(function(forward_ad.make_dual(u, v))).tangent, tangent, 1e-3)
    assert_near(func.vmap(function)(torch.stack([u, u.flip(0)]))[1], exact(links.flip(0)), 1e-4)

    def square(f, x):
        return inner(y := f(x), y)

    gradient = func.grad(partial(square, function))(u)
    assert_near(inner(gradient, v), 2 * inner(exact(links), tangent), 1e-3)
    entries = func.jacrev(lambda x: function(torch.view_as_complex(x)).real.flatten()[:2])(
        torch.view_as_real(u)
    )
    assert_near(entries.flatten(1) @ torch.view_as_real(v).flatten(), tangent.real.flatten()[:2], 2e-3)
    curvature = slope(func.grad(partial(square, exact)), links, direction)
    assert_near(functional.vhp(partial(square, function), u, v)[1], curvature, 1e-3)


@pytest.mark.parametrize("name", NETWORKS)
def test_of_a_score(name, rng):
    theory, network, betas = NETWORKS[name]
    single, double = (scrambled_model(theory, network, on, betas=betas).eval() for on in (Backend(), DOUBLE))
    links = random_links(theory.group, theory.lattice.extents, 2, rng)
    assert_derivatives(partial(single.score, TIMES), partial(double.score, TIMES), links, rng)


@pytest.mark.parametrize(
    "theory",
    [
        gd.Theory("su3", "2x3x2x2", 4.0),
        gd.Theory("u2", "3x4", 2.0, "iwasaki"),
        gd.Theory("u1", "2x4", 2.0, fermions={"kappa": 0.2}),
        gd.Theory("su2", "2x3", 2.0, "squared_corner"),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["action", "force"])
def test_of_an_action_and_its_force(theory, name, rng):
    function = getattr(theory, name)
    assert_derivatives(function, function, random_links(theory.group, theory.lattice.extents, 2, rng), rng)


def test_by_the_time_and_by_the_weights(rng):
    theory, network, _ = NETWORKS["conv"]
    module, links = ScoreModule(theory, network, seed=1), random_links(theory.group, (2, 3, 2, 2), 2, rng)
    double, u = ScoreModule(theory, network, seed=1).double(), links.cfloat()
    expected = slope(lambda t: double(t, links), TIMES.double(), 1.0)
    assert_near(functional.jvp(lambda t: module(t, u), TIMES, torch.ones(2))[1], expected, 1e-3)

    name, weight = next(module.named_parameters())

    def square(of, at, w):
        return func.functional_call(of, {name: w}, (TIMES, at)).abs().square().sum()

    ones = torch.ones_like(weight)
    expected = slope(func.grad(partial(square, double, links)), weight.double(), 1.0)
    assert_near(func.jvp(func.grad(partial(square, module, u)), (weight,), (ones,))[1], expected, 1e-3)
    with pytest.raises(NotImplementedError, match=r'second derivatives.*backend="torch"'):
        functional.hvp(partial(square, module, u), weight, ones)


def test_what_has_no_derivative_says_so(rng):
    theory, network, _ = NETWORKS["unet"]
    model, links = scrambled_model(theory, network, Backend("numba")), theory.group.haar((2, 4, 6, 2), rng)
    for differentiate in (functional.jvp, lambda f, u, v: func.jvp(f, (u,), (v,))):
        with pytest.raises(NotImplementedError, match='backend="torch"'):
            differentiate(partial(model.score, TIMES), links, links)
    for function in (
        model.log_prob,
        lambda u: gd.measure(u)["1x1"],
        lambda u: model.noise(0.5, u, rng)[0].real,
    ):
        with pytest.raises(gd.InputError, match="has no derivatives"):
            func.grad(lambda u, f=function: f(u).sum())(links)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_score_compiles_into_one_graph(name, rng):
    theory, network, betas = NETWORKS[name]
    model = scrambled_model(theory, network, Backend("torch"), betas=betas).eval()
    links = theory.group.haar((2, *theory.lattice.link_shape), rng)
    torch.compiler.reset()
    compiled = torch.compile(model.score, fullgraph=True, backend="eager")
    assert_near(compiled(TIMES, links), model.score(TIMES, links), 1e-5)

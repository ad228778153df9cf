"""The numba backend against the torch backend in double precision."""

import math
from itertools import chain, pairwise
from unittest.mock import patch

import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_near, random_links
from hypothesis import given
from hypothesis import strategies as st

from gaugediff.diffusion.forward import blend, random_walk, squares
from gaugediff.diffusion.guided import curved_move, guided_move, moment_overlaps
from gaugediff.diffusion.kinetic import kinetic_step
from gaugediff.diffusion.ode import runge_kutta_stage
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.group import SU, U
from gaugediff.fields.lanes.compiler.cache import vector_width
from gaugediff.fields.lanes.field import LaneField
from gaugediff.fields.lanes.fused.shared import FUSED
from gaugediff.fields.lanes.warp_field import WarpField
from gaugediff.fields.lattice import Lattice
from gaugediff.montecarlo.heatbath import subgroup_sweep
from gaugediff.montecarlo.hmc import distance_from_group, plaquette_update
from gaugediff.networks.moments import plaquette_moments, polynomials
from gaugediff.networks.operations import direction, layer, layers, nested_layers, quadratic, weighted_staples
from gaugediff.physics.wilson import plaquette_kick, plaquette_leapfrog, plaquette_sum, plaquette_trajectory
from gaugediff.problems import InputError

NUMBA = Backend("numba")
OPERATIONS = {
    "product": lambda u, a, k: (u @ a).product(u, True, False).product(a, False, True).product(u, True, True),
    "adjoint": lambda u, a, k: u.adjoint(),
    "algebra": lambda u, a, k: u.algebra(),
    "traces": lambda u, a, k: u.traces(),
    "dot": lambda u, a, k: u.dot(u + a),
    "staples": lambda u, a, k: (u + a).staples(),
    "plaquettes": lambda u, a, k: plaquette_sum(u + a) + 1e3,
    "scaled": lambda u, a, k: u * k,
    "direction": lambda u, a, k: direction(u, u.staples(), k),
    "weighted staples": lambda u, a, k: weighted_staples(u, torch.outer(k, torch.arange(6.0)).cos()),
    "quadratic": lambda u, a, k: quadratic(u + a, torch.outer(k, torch.arange(3.0)).cos()),
    "stage": lambda u, a, k: sum(runge_kutta_stage(u, a, a * k, u.move(a, 0.1), 0.5, 0.3), u),
    "kinetic": lambda u, a, k: Field.__add__(
        *kinetic_step(u, a, a * k, (u @ a).algebra(), 0.3, 0.8, 0.2, 0.1)
    ),
    "kick": lambda u, a, k: plaquette_kick(u, k, a),
    "move": lambda u, a, k: u.move(a, k),
    "leapfrog": lambda u, a, k: (lambda links, momentum: links + momentum)(
        *plaquette_leapfrog(u, a, 2.0, k, 3)
    ),
    "trajectory": lambda u, a, k: plaquette_trajectory(u, a, 2.0, k, 3)[0],
    "change of energy": lambda u, a, k: plaquette_trajectory(u, a, 2.0, k + 0.2, 2)[1] + u.lattice.links,
    "blend": lambda u, a, k: blend(u.move(a), u, a, k, a @ u, 1 - k),
    "squares": lambda u, a, k: torch.stack(squares(u + a, a * k)),
    "reunitarise": lambda u, a, k: u.plus(a, 0.1).reunitarise(),
    "distance": lambda u, a, k: distance_from_group(u.plus(a, 0.1)),
    "where": lambda u, a, k: u.where(k > 0.1, a),
    "guided links": lambda u, a, k: guided_move(u, a * 0.1, a * 0.3, k)[0],
    "guided Jacobian": lambda u, a, k: guided_move(u, a * 0.1, a * 0.3, k)[2] + u.lattice.links / 7,
    "curved links": lambda u, a, k: curved_move(u, a * 0.1, a * 0.3, spread(k, 3) * 0.2)[0],
    "curved Jacobian": lambda u, a, k: (
        curved_move(u, a * 0.1, a * 0.3, spread(k, 3) * 0.2)[2] + u.lattice.links
    ),
    "overlaps": lambda u, a, k: moment_overlaps(plaquette_moments(u), a),
    "force of moments": lambda u, a, k: polynomials(plaquette_moments(u), u, spread(k, 2, 6))[0],
    "smeared by moments": lambda u, a, k: polynomials(plaquette_moments(u), u, spread(k, 2, 6))[1],
}


def spread(factors, *shape):
    return torch.outer(factors, 7 * torch.arange(1.0, 1 + math.prod(shape))).cos().view(-1, *shape)


def plain(result):
    return result if isinstance(result, torch.Tensor) else result.unpack()


class Insisting:
    """In place of `LaneField.fused`. A kernel that is missing or declines would pass for a right one."""

    @staticmethod
    def get(name):
        def kernel(*arguments, **options):
            result = FUSED[name](*arguments, **options)
            assert result is not NotImplemented, f"the kernel {name} declined"
            return result

        return kernel


def compare(name, group, extents, batch, rng, fused=Insisting, on=NUMBA):
    links = random_links(group, extents, batch, rng)
    step, factors = group.gaussian_like(links, rng), 0.2 * torch.rand(batch, generator=rng)
    with patch.object(LaneField, "fused", fused), patch.object(WarpField, "fused", fused):
        found, expected = (
            plain(OPERATIONS[name](b.pack(links, group), b.pack(step, group), factors)) for b in (on, DOUBLE)
        )
    assert_near(found, expected, 1e-5)


def test_a_kernel_that_declines_fails_the_comparison(rng, monkeypatch):
    monkeypatch.setitem(FUSED, "staple_kick", lambda *_: NotImplemented)
    with pytest.raises(AssertionError, match="declined"):
        compare("kick", SU(2), (2, 2), 1, rng)


@pytest.mark.parametrize("name", OPERATIONS)
def test_values_agree(name, any_group, rng):
    compare(name, any_group, (3, 4, 2), 19, rng)


@pytest.mark.parametrize("name", ["leapfrog", "stage", "reunitarise", "guided Jacobian"])
@pytest.mark.parametrize("group", [U(3), SU(4)], ids=str)
def test_values_agree_for_more_colours(name, group, rng):
    compare(name, group, (3, 4, 2), 11, rng)


@pytest.mark.parametrize(("n", "name"), [(5, "kick"), (6, "plaquettes"), (7, "squares"), (8, "dot")])
def test_values_agree_for_many_colours(n, name, rng):
    """These take long to compile, so each group gets other kernels. `test_projections` runs more of them."""
    compare(name, SU(n), (3, 2), 11, rng)


@given(st.lists(st.integers(2, 4), min_size=2, max_size=4), st.integers(1, 35), st.sampled_from([2, 3]))
def test_any_lattice_and_batch(extents, batch, n):
    for name in ("kick", "leapfrog"):
        compare(name, SU(n), tuple(extents), batch, torch.Generator().manual_seed(batch))


@pytest.mark.parametrize(
    ("extents", "lanes"), [((257, 131), 1), ((254, 131), 2), ((128, 64), vector_width())]
)
def test_one_large_configuration_takes_a_lane_for_each_tile(extents, lanes, rng):
    assert NUMBA.unit(SU(2), Lattice(extents), 1).data.shape[-1] == lanes
    compare("kick", SU(2), extents, 1, rng)


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.usefixtures("tiles")
def test_values_agree_on_tiles(name, rng):
    compare(name, SU(3), (16, 8, 8), 2, rng)


def test_gradients_agree(group, rng):
    links = random_links(group, (6, 4, 5), 19, rng)
    probe = group.gaussian_like(links, rng)
    shapes = (3, 4, 1), (2, 5, 3), (1, 4, 2)
    weights = [0.05 * torch.randn(19, *shape, generator=rng, dtype=torch.float64) for shape in shapes]
    weights[1][:, :, 4] += 0.5

    def gradients(backend):
        leaves = [leaf.clone().requires_grad_() for leaf in (links, *weights)]
        u = backend.pack(leaves[0])
        v = layer(layer(layer(u, leaves[1]), leaves[2], u), leaves[3])
        v = v.product(u.staples(), False, True).product(u, True, False).algebra()
        (v.dot(backend.pack(probe)).square().sum() + v.unpack().abs().square().sum()).backward()
        return [leaf.grad for leaf in leaves]

    for found, expected in zip(gradients(NUMBA), gradients(DOUBLE), strict=True):
        assert_near(found, expected, 2e-5)


@pytest.mark.parametrize("residual", [False, True])
@pytest.mark.parametrize("extents", [(9, 16), (3, 4, 2)])
@pytest.mark.parametrize("group", [SU(2), SU(3), SU(4)], ids=str)
def test_a_stack_of_layers_agrees_in_values_and_gradients(residual, extents, group, rng):
    links, outputs = random_links(group, extents, 19, rng), [3, 2, 5, 1]
    shapes = [(19, b, 4 + residual, a) for a, b in pairwise([1, *outputs])]
    parts = [0.05 * torch.randn(shape, generator=rng, dtype=torch.float64) for shape in shapes]
    for part in parts:  # or some X come near zero, where normalising magnifies rounding on either backend
        part[:, :, 4:] += 1 / part.shape[3]
    weights = torch.cat([part.flatten(1) for part in parts], 1)
    factors, probe = torch.rand(19, generator=rng, dtype=torch.float64), group.gaussian_like(links, rng)

    def results(backend):
        leaves = [leaf.clone().requires_grad_() for leaf in (links, weights, factors)]
        u, fixed = backend.pack(leaves[0]), backend.pack(probe)
        v = layers(u, leaves[1], outputs, u if residual else None)
        with torch.no_grad():
            sampled = layers(u, leaves[1], outputs, u if residual else None).unpack()
        miss = direction(fixed, v, leaves[2]) + direction(u, v, leaves[2]) * leaves[2] - fixed
        miss.dot(miss).sum().backward()
        return [v.unpack(), sampled, *(leaf.grad for leaf in leaves)]

    for found, expected in zip(results(NUMBA), results(DOUBLE), strict=True):
        assert_near(found, expected, 5e-5)


@pytest.mark.parametrize("whole", [True, False], ids=["one replay", "part by part"])
@pytest.mark.parametrize(
    ("extents", "stacks"), [((8, 12), [[3], [2, 4], [4], [3], [2, 1]]), ((4, 6, 4), [[2, 3], [3], [5, 2]])]
)
def test_nested_stacks_agree_in_values_gradients_and_cost(whole, extents, stacks, rng, monkeypatch):
    if not whole:
        monkeypatch.delitem(LaneField.fused, "nested_layers")
    links = random_links(SU(3), extents, 19, rng)
    count = 4 * sum(map(math.prod, pairwise([1, *chain(*stacks)])))
    weights = 0.02 * torch.randn(19, count, generator=rng, dtype=torch.float64)

    def results(backend):
        leaves = [leaf.clone().requires_grad_() for leaf in (links, weights)]
        with torch.no_grad(), count_staples() as cost:
            sampled = nested_layers(backend.pack(links), weights, stacks).unpack()
        v = nested_layers(backend.pack(leaves[0]), leaves[1], stacks)
        v.dot(backend.pack(links.mT)).square().sum().backward()
        return [v.unpack(), sampled, torch.tensor(float(cost.links)), *(leaf.grad for leaf in leaves)]

    for found, expected in zip(results(NUMBA), results(DOUBLE), strict=True):
        assert_near(found, expected, 5e-5)


@pytest.mark.parametrize("residual", [False, True])
def test_layers_with_kernels_of_their_own_agree(residual, rng):
    links, outputs = random_links(SU(3), (3, 4), 19, rng), [2, 2, 1] if residual else [4, 4, 1]
    count = (4 + residual) * sum(map(math.prod, pairwise([1, *outputs])))
    weights = 0.05 + 0.05 * torch.rand(19, count, generator=rng, dtype=torch.float64)

    def results(backend):
        leaves = [leaf.clone().requires_grad_() for leaf in (links, weights)]
        u = backend.pack(leaves[0])
        v = layers(u, leaves[1], outputs, u if residual else None)
        v.dot(backend.pack(links.mT)).square().sum().backward()
        return [v.unpack(), *(leaf.grad for leaf in leaves)]

    for found, expected in zip(results(NUMBA), results(DOUBLE), strict=True):
        assert_near(found, expected, 5e-5)


def test_squares_have_first_and_second_derivatives(rng):
    links = random_links(SU(2), (3, 4), 19, rng)
    target, factors = SU(2).gaussian_like(links, rng), torch.rand(19, generator=rng)

    def derivatives(backend):
        leaf = links.clone().requires_grad_()
        total = (squares(backend.pack(leaf), backend.pack(target))[0].square() * factors).sum()
        (plain_first,) = torch.autograd.grad(total, leaf, retain_graph=True)
        (first,) = torch.autograd.grad(total, leaf, create_graph=True)
        return plain_first, first, *torch.autograd.grad(first.abs().square().sum(), leaf)

    for found, expected in zip(derivatives(NUMBA), derivatives(DOUBLE), strict=True):
        assert_near(found, expected, 2e-5)


def test_a_whole_hmc_update_is_its_parts(any_group, monkeypatch):
    """The longer steps are rejected, and the first one ends in NaN."""
    links = NUMBA.haar(any_group, Lattice((3, 4, 2)), 19, torch.Generator().manual_seed(0))
    step = torch.tensor([math.nan, *np.linspace(0.8, 0.01, 18)])
    whole, accepted = plaquette_update(links, 2.0, step, 3, torch.Generator().manual_seed(1))
    monkeypatch.delitem(LaneField.fused, "plaquette_update")
    parts, expected = plaquette_update(links, 2.0, step, 3, torch.Generator().manual_seed(1))
    assert 0 < accepted.sum() < 18 and torch.equal(accepted, expected)
    assert torch.equal(whole.data, parts.data)  # in the spare lanes too, as after resuming


def test_a_replayed_stack_follows_its_tensors(rng):
    """The first call has the same field as its input and its base, and the later ones do not."""
    links = [random_links(SU(2), (3, 5), 9, rng) for _ in range(2)]
    for first, second in ((0, 0), (0, 1), (1, 0)):
        weights, results = torch.rand(9, 5 * (2 + 2), generator=rng) / 4, []
        for backend in (NUMBA, DOUBLE):
            fields = [backend.pack(each) for each in links]
            results.append(layers(fields[first], weights, [2, 1], fields[second]).unpack())
        assert_near(*results, 1e-5)


def test_weighted_staples_give_the_force_of_a_nonlinear_plaquette_action(group, backend, rng):
    """The action is the sum of 0.3 Re z + 0.2 |z|^2 - 0.5 Re z^2 + 0.7 Re z^3 + 0.4 |z|^2 Re z."""
    links, n = random_links(group, (3, 4), 2, rng), group.n
    step = group.gaussian_like(links, rng)

    def action(size):
        a, b = (torch.matrix_exp(size * step) @ links).unbind(-3)
        z = torch.einsum("...ii", a @ b.roll(-1, 1) @ a.roll(-1, 2).mH @ b.mH) / n
        return (0.3 * z + (0.2 + 0.4 * z) * z.abs() ** 2 - 0.5 * z**2 + 0.7 * z**3).real.sum((1, 2))

    u, weights = backend.pack(links), torch.tensor([0.3, -1.0, 0.4, 2.1, 0.8, 0.4]).expand(2, 6)
    slope = -(u @ weighted_staples(u, weights)).algebra().dot(backend.pack(step)) / n
    assert_near(slope, (action(1e-5) - action(-1e-5)) / 2e-5, 1e-4)


def test_a_random_walk_is_its_single_steps(group, backend):
    links = start = backend.haar(group, Lattice((3, 4)), 19, torch.Generator().manual_seed(0))
    deviations, rng = torch.linspace(0.1, 1, 57).view(3, 19), torch.Generator().manual_seed(1)
    steps = [links.noise(rng, deviation) for deviation in deviations]
    for step in steps:
        links = links.move(step)
    walked, total = random_walk(start, deviations, rng.manual_seed(1))
    assert_near(walked.unpack(), links.unpack(), 1e-5)
    assert_near(total.unpack(), sum(step.unpack() for step in steps), 1e-5)


@pytest.mark.parametrize(
    "operation",
    [
        lambda u: u * torch.ones(4),
        lambda u: direction(u, u, torch.ones(4)),
        lambda u: layers(u, torch.ones(5, 15), [2, 1]),
        lambda u: layers(u, torch.ones(5, 5), [1], u.join([u], "channels")),
        lambda u: layers(u, torch.ones(5, 0), []),
        lambda u: nested_layers(u, torch.ones(5, 8), [[1], [1]]),
        lambda u: nested_layers(u, torch.ones(5, 12), [[1], [1], [1]]),
        lambda u: nested_layers(u.take(np.arange(16), Lattice((2, 4))), torch.ones(5, 20), [[1], [2], [1]]),
        lambda u: quadratic(u, torch.ones(5, 2)),
        lambda u: weighted_staples(u.join([u], "channels"), torch.ones(5, 6)),
        lambda u: random_walk(u, torch.ones(2, 4), torch.Generator()),
        lambda u: random_walk(u, torch.ones(0, 5), torch.Generator()),
    ],
)
def test_wrong_shapes_never_reach_a_kernel(operation):
    with pytest.raises(ValueError):
        operation(NUMBA.unit(SU(2), Lattice((3, 4)), 5))


def test_torch_gradients_match_finite_differences(group, rng):
    links = random_links(group, (2, 3), 1, rng).requires_grad_()
    weights = (0.2 * torch.randn(1, 1, 4, 1, generator=rng, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda u, w: layer(DOUBLE.pack(u), w).unpack(), (links, weights), fast_mode=True
    )


def test_the_layer_is_algorithm_1(group, backend, rng):
    u, n = random_links(group, (3, 4), 2, rng), group.n
    w = torch.tensor([0.3, -0.2, 0.15, 0.4])

    def link(mu, **shift):
        return u[..., mu, :, :].roll((-shift.get("x", 0), -shift.get("y", 0)), (1, 2))

    s = link(1, x=1) @ link(0, y=1).mH @ link(1).mH + link(1, x=1, y=-1).mH @ link(0, y=-1).mH @ link(1, y=-1)
    tau = torch.einsum("...ii", link(0) @ (w[2] * s) - (w[3] * s).mH @ link(0).mH)
    v = (1 + tau[..., None, None] / n) * link(0)
    v = v + (w[0] * s).mH - v @ (w[1] * s) @ v
    expected = v / (v.norm(dim=(-2, -1), keepdim=True) / n**0.5)
    found = layer(backend.pack(u), w[:, None].expand(2, 1, 4, 1)).unpack()
    assert_near(found[..., 0, :, :], expected, 1e-5)


def test_no_operation_changes_its_input(backend, rng):
    links = random_links(SU(2), (3, 4), 5, rng)
    u, a = backend.pack(links), backend.pack(SU(2).gaussian_like(links, rng))
    before = u.data.clone(), a.data.clone()
    for operation in OPERATIONS.values():
        operation(u, a, torch.full((5,), 0.1))
    subgroup_sweep(u, 1.0, rng)
    assert torch.equal(u.data, before[0]) and torch.equal(a.data, before[1])


def test_both_backends_count_the_same_staple_sums(backend, rng):
    u = backend.haar(SU(2), Lattice((3, 4)), 5, rng)
    with count_staples() as cost:
        layer(u, torch.zeros(5, 3, 4, 1)).staples()
        plaquette_leapfrog(subgroup_sweep(u, 1.0, None), u.noise(rng), 1.0, 0.1, 7)
        weighted_staples(layers(u, torch.zeros(5, 16), [2, 1]), torch.zeros(5, 6))
    assert cost.per_sample(u.lattice, 5) == (1 + 3) + (1 + 7) + (1 + 2 + 1)


def test_a_missing_backward_pass_is_an_error_not_a_zero(rng):
    u = NUMBA.pack(random_links(SU(2), (2, 2), 1, rng).requires_grad_())
    with pytest.raises(NotImplementedError, match='backend="torch"'):
        plaquette_sum(u)


def test_numba_is_refused_where_it_cannot_run():
    assert [Backend().resolve(group) for group in (U(8), SU(9))] == ["numba", "torch"]
    with pytest.raises(InputError, match="backend=torch"):
        NUMBA.resolve(SU(9))


@pytest.mark.parametrize("blocks", [1, 3, 4])
def test_the_number_of_threads_changes_no_bit_and_is_left_alone(blocks, rng):
    """Two threads share each kernel of one block, help each other with three, and take four in turns."""
    batch = blocks * vector_width()
    links, weights = random_links(SU(3), (12, 14), batch, rng), torch.rand(batch, 44, generator=rng) / 5

    def results(threads):
        torch.set_num_threads(threads)
        w, own = weights.clone().requires_grad_(), torch.Generator().manual_seed(1)
        u = subgroup_sweep(NUMBA.pack(links), 2.0, own)
        u, change = plaquette_trajectory(u, u.noise(own), 2.0, 0.1, 4)
        (output := layers(u, w, [2, 3, 1])).dot(u).sum().backward()
        assert torch.equal(output.data, layers(u, weights, [2, 3, 1]).data)
        assert torch.get_num_threads() == threads
        return w.grad, change

    before = torch.get_num_threads()
    try:
        expected = results(1)
        assert all(all(map(torch.equal, results(2), expected)) for _ in range(10))
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_backend_needs_no_fused_kernels(name, rng):
    compare(name, SU(3), (3, 4, 2), 3, rng, fused={})

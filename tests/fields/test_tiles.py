"""A few large configurations, cut into tiles, and the sharing of work among threads."""

import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_near, random_links, scrambled_model
from hypothesis import given
from hypothesis import strategies as st

import gaugediff
from gaugediff.diffusion.guided import guided_move
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU, U
from gaugediff.fields.lanes.compiler import launch
from gaugediff.fields.lanes.field import TiledField
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.tiling import CELL, members, tiled
from gaugediff.fields.lattice import Lattice, staples_by_link
from gaugediff.montecarlo.heatbath import HeatBath, subgroup_sweep
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.determinant import Pseudofermions
from gaugediff.physics.dirac import Dirac, Fermions
from gaugediff.physics.exact import exact_mean, exact_spread
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.improved import improved_staples
from gaugediff.physics.observables import evaluate
from gaugediff.physics.theory import Theory

NUMBA = Backend("numba")
pytestmark = pytest.mark.usefixtures("tiles")


@given(st.lists(st.sampled_from([2, 3, 4, 5, 6, 7, 8, 9, 12]), min_size=2, max_size=3), st.integers(1, 7))
def test_each_link_is_written_by_one_part_and_first_once(extents, parts):
    tiling = tiled(Lattice(tuple(extents)), 16)
    table, starts = tables._walk(tiling, parts, None)
    rows, columns = np.nonzero(table[:, 4:])
    cells, owners = table[rows, columns], np.searchsorted(starts, rows, "right")
    assert cells.max() <= CELL and (np.bincount(cells) == 2 * len(extents) - 2).all()
    assert len(set(zip(cells, owners, strict=True))) == tiling.tile.links
    assert sorted(table[:, :4][table[:, 4:] == tables.FIRST]) == list(range(tiling.tile.links))
    numbers = torch.arange(tiling.lattice.links).view(1, 1, -1, 1)
    assert torch.equal(tiling.glue(tiling.cut(numbers)), numbers)
    assert (tiling.cut(numbers)[: tiling.tiles, 0, :, 0].T.numpy() == members(tiling, len(extents))).all()


@pytest.mark.parametrize("extents", [(6, 8, 6, 6), (4, 4, 4, 4), (3, 5, 7, 3)], ids=str)
def test_measurements_and_flow_agree_with_torch(extents, rng):
    links = random_links(SU(3), extents, 2, rng)
    names = ["1x1", "3x2", "plaquette_temporal", "polyakov_abs", "topological_charge"]
    assert isinstance(NUMBA.pack(links), TiledField)
    found, expected = (evaluate(wilson_flow(b.pack(links), 0.1, 0.1), names) for b in (NUMBA, DOUBLE))
    for name in names:
        assert_near(found[name], expected[name], 1e-4)


def test_any_selection_of_links_agrees_with_torch(rng):
    links = random_links(SU(3), (12, 16), 2, rng)
    for index in (np.random.default_rng(0).permutation(384), np.arange(192) - 7, np.arange(5)):
        found, expected = (b.pack(links).take(index).join([b.pack(links)], "links") for b in (NUMBA, DOUBLE))
        assert_near(found.matrices(), expected.matrices(), 1e-6)


@pytest.mark.parametrize("extents", [(12, 16), (14, 10)], ids=str)
@pytest.mark.parametrize("options", [{"action": "iwasaki"}, {"fermions": {"kappa": 0.1}}])
def test_other_terms_agree_with_those_of_whole_configurations(options, extents, rng):
    theory = Theory("su3", extents, 2.0, **options)
    few = NUMBA.pack(random_links(theory.group, extents, 1, rng))
    assert_near(theory.force(few).unpack(), theory.force(DOUBLE.pack(few.unpack())).unpack(), 1e-4)
    assert HMC(theory).warm_up(few, rng, 0).unpack().isfinite().all()


@pytest.mark.parametrize("extents", [(8, 4, 4, 12), (6, 4, 4, 12), (16, 24), (4, 4, 4, 4)], ids=str)
def test_the_dirac_operator_and_its_force_agree_with_torch(extents, rng):
    """The second lattice has tiles of an odd extent, which the operator cannot use."""
    links, fermions = random_links(SU(3), extents, 1, rng), Fermions(0.1, 0.3)
    shape = 1, 2, 2, Lattice(extents).sites // 2, len(extents), 3
    psi, results = torch.randn(shape, generator=rng, dtype=torch.complex128), []
    assert isinstance(NUMBA.pack(links), TiledField)
    for field in (NUMBA.pack(links), DOUBLE.pack(links)):
        own, operator = psi.to(field.complex_dtype), Dirac(fermions, field)
        force = Pseudofermions(fermions, own[:, :1, 0]).kick(field, 1.0, None).unpack()
        results.append((operator(own), operator.solve(own, 1e-5), force))
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected, 1e-3)


def test_a_solve_is_the_same_on_any_number_of_threads(rng):
    field, before, results = NUMBA.haar(SU(3), Lattice((8, 4, 8, 16)), 1, rng), torch.get_num_threads(), []
    source = torch.randn(1, 1, field.lattice.sites // 2, 4, 3, generator=rng, dtype=torch.complex64)
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(Dirac(Fermions(0.12), field).solve_normal(source, 1e-5))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize(
    ("group", "network", "extents"),
    [
        (SU(3), "loopnet", (12, 16)),
        (SU(3), "loopnet", (7, 19)),  # tiles of one site, and a spare lane
        (SU(3), "unet", (12, 16)),
        (U(1), "gated", (12, 16)),
    ],
)
def test_scores_and_gradients_agree_with_torch(group, network, extents, rng):
    theory, links = Theory(group, extents, 2.0), random_links(group, extents, 2, rng)
    assert isinstance(NUMBA.pack(links, group), TiledField)

    def results(backend):
        model = scrambled_model(theory, {"name": network}, backend, 0.05)
        score = model(torch.tensor([0.2, 0.6]), backend.pack(links, group))
        score.dot(score).sum().backward()
        with torch.no_grad():
            sampled = model(0.3, backend.pack(links, group)).unpack()
        return score.unpack(), sampled, torch.cat([weight.grad.flatten() for weight in model.parameters()])

    for found, expected in zip(results(NUMBA), results(DOUBLE), strict=True):
        assert_near(found, expected, 2e-4)


@pytest.mark.parametrize("kind", [HMC, HeatBath])
@pytest.mark.parametrize("batch", [3, 16])
def test_chains_on_a_large_lattice_reach_the_exact_plaquette(kind, batch, rng):
    theory = Theory("su3", "24x28", 4.0)
    algorithm, links, values = kind(theory), NUMBA.haar(theory.group, theory.lattice, batch, rng), []
    for index in range(30):
        links = algorithm.warm_up(links, rng, index)
    for _ in range(1800 // batch):
        links = algorithm.update(links, rng)[0]
        values.append(evaluate(links, ["1x1"])["1x1"])
    bins = torch.stack(values)[:-2].T.flatten()[: 40 * 40].view(40, 40).mean(1)
    assert abs(bins.mean() - exact_mean(theory, "1x1")) < 4 * bins.std() / 40**0.5


@given(st.lists(st.integers(2, 13), min_size=2, max_size=4))
def test_columns_cover_the_lattice_and_those_of_a_set_share_no_plaquette(extents):
    lattice = Lattice((*extents[:-1], 2))
    sets, around = tables._columns(lattice), staples_by_link(lattice).reshape(lattice.links, -1)
    assert np.array_equal(np.sort(np.concatenate(sets, None)), np.arange(lattice.links))
    for columns in sets:
        owner = np.full(lattice.links, -1)
        owner[columns] = own = np.arange(len(columns))[:, None]
        assert ((seen := owner[around[columns]]) == own[..., None])[seen >= 0].all()


def test_a_heat_bath_in_columns_reaches_the_exact_plaquette(rng):
    theory = Theory("su3", "128x128", 4.0)
    algorithm, links = HeatBath(theory, 1), NUMBA.haar(theory.group, theory.lattice, 8, rng)
    assert links._tiling.tile.links >= tables._UNCACHED
    for _ in range(12):
        links = algorithm.update(links, rng)[0]
    error = exact_spread(theory, "1x1") / 8**0.5
    assert abs(evaluate(links, ["1x1"])["1x1"].mean() - exact_mean(theory, "1x1")) < 4 * error


def test_a_guided_move_in_thin_tiles_agrees_with_torch(rng):
    links = random_links(SU(3), (7, 19), 1, rng)
    push = DOUBLE.pack(links).noise(rng, 0.1).unpack()
    found, expected = (
        guided_move(b.pack(links), b.pack(push), b.pack(push), torch.tensor([0.05])) for b in (NUMBA, DOUBLE)
    )
    assert_near(found[0].unpack(), expected[0].unpack(), 1e-5)
    assert_near(found[2], expected[2], 1e-4)


@pytest.mark.parametrize("extents", [(4, 4, 4, 4), (3, 5, 7, 3), (21, 11)], ids=str)
def test_reflections_keep_the_action_in_thin_tiles(extents, rng):
    theory = Theory("su3", extents, 3.0)
    links = NUMBA.haar(theory.group, theory.lattice, 1, rng)
    assert isinstance(links, TiledField)
    links = HeatBath(theory).update(links, rng)[0]
    assert_near(theory.action(subgroup_sweep(links, 1.0, None)), theory.action(links), 1e-5)


@pytest.mark.parametrize("extents", [(6, 8, 6, 6), (12, 14), (4, 4, 4, 4)])
def test_reflections_keep_an_action_with_rectangles(extents, rng):
    theory = Theory("su3", extents, 3.0, "symanzik")
    links, algorithm = NUMBA.haar(theory.group, theory.lattice, 1, rng), HeatBath(theory)
    links = algorithm.update(links, rng)[0]
    reflected = subgroup_sweep(links, algorithm._coupling, None, algorithm._share)
    assert (reflected.unpack() - links.unpack()).abs().mean() > 0.1
    assert_near(theory.action(reflected), theory.action(links), 1e-5)


def test_the_gradient_of_rectangles_agrees_with_torch(rng):
    links, gradients = random_links(SU(3), (12, 16), 1, rng).requires_grad_(), []
    for backend in (NUMBA, DOUBLE):
        staples = improved_staples(backend.pack(links * 1.1), 0.7, -0.3)
        gradients += torch.autograd.grad(staples.dot(staples).sum(), links)
    assert_near(*gradients, 1e-5)


def test_tiles_and_chunks_have_their_own_noise(rng):
    field = NUMBA.unit(SU(3), Lattice((128, 96)), 2)
    for drawn in (field.noise(rng), field.haar(rng)):
        assert len(drawn.unpack().flatten(0, 3)[:, 0].imag.unique(dim=0)) == 2 * field.lattice.links


@pytest.mark.parametrize("batch", [1, 16])
def test_many_threads_find_work_and_change_no_bit(batch, monkeypatch):
    theory, tasks, bind = Theory("su3", "8x8x8x12" if batch == 1 else "4x4x6x6", 6.0), [], launch.Kernel.bind
    model = gaugediff.load("su3_4d_beta6", lattice=theory.lattice)

    def work():
        rng = torch.Generator().manual_seed(0)
        links = HeatBath(theory, 1).update(NUMBA.haar(theory.group, theory.lattice, batch, rng), rng)[0]
        links = HMC(theory, 2).update(links, rng)[0]
        return model(0.5, wilson_flow(links, 0.02)).unpack()

    alone, threads = work(), torch.get_num_threads()
    monkeypatch.setattr(tables, "threads", lambda: 8)
    monkeypatch.setattr(tables, "fills_threads", lambda units: units % 8 == 0)
    monkeypatch.setattr(launch.Kernel, "bind", lambda k, n, *given: tasks.append(n) or bind(k, n, *given))
    assert torch.equal(work(), alone) and torch.get_num_threads() == threads
    assert np.median(tasks) >= 8

"""U(N) in two dimensions, where the charge is an integer and everything is known."""

import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_mean, assert_near, random_links
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import iv

import gaugediff as gd
from gaugediff.diffusion.forward import heat_walk
from gaugediff.fields.group import Group, U, determinant
from gaugediff.fields.lattice import Lattice, gauge_transform
from gaugediff.montecarlo.winding import wind
from gaugediff.physics.exact import charge_distribution, exact_log_partition, exact_mean


def test_exact_results_for_u1_are_sums_of_bessel_functions():
    theory, n = gd.Theory("u1", "3x4", 2.5), np.arange(-30, 31)
    z = np.sum(iv(n, 2.5) ** 12)
    assert exact_log_partition(theory) == pytest.approx(np.log(z), abs=1e-10)
    assert exact_mean(theory, "2x1") == pytest.approx(np.sum(iv(n, 2.5) ** 10 * iv(n + 1, 2.5) ** 2) / z)
    assert charge_distribution(theory)[1].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("group", "beta", "algorithm", "backend"),
    [
        ("u1", 1.5, {"name": "hmc"}, "numba"),
        ("u1", 5.0, {"name": "heatbath", "winding": True}, "numba"),
        ("u1", 1.5, {"name": "heatbath"}, "torch"),
        ("u2", 4.0, {"name": "heatbath"}, "numba"),
        ("u2", 10.0, {"name": "hmc", "winding": True}, "numba"),
        ("u3", 12.0, {"name": "heatbath", "winding": True}, "numba"),
        ("u3", 5.0, {"name": "heatbath", "winding": True, "overrelaxations": 0}, "torch"),
    ],
    ids=str,
)
def test_monte_carlo_gives_the_exact_loops_and_charge(group, beta, algorithm, backend):
    theory = gd.Theory(group, "4x6", beta)
    links = gd.generate(
        theory, 2048 if backend == "numba" else 512, algorithm=algorithm, backend=backend, seed=1
    )
    for name, values in gd.measure(links, ["1x1", "2x2", "charge_squared"]).items():
        assert_mean(values, exact_mean(theory, name))


def test_frozen_chains_are_not_handed_out_in_silence():
    theory = gd.Theory("u1", "8x8", 12)
    with pytest.warns(UserWarning, match="frozen.*algorithm.winding=true"):
        links = gd.generate(theory, 512, algorithm={"name": "heatbath", "start": "cold"}, seed=1)
    assert not gd.measure(links, "topological_charge")["topological_charge"].any()
    assert gd.judge(theory, links, chains=64).status == "biased"


@given(st.sampled_from([1, 2, 3]), st.integers(3, 6), st.integers(3, 6), st.sampled_from([-1, 1]))
def test_a_winding_changes_the_charge_by_one_and_is_undone_by_its_opposite(n, width, height, turn):
    group, rng = U(n), torch.Generator().manual_seed(n)
    haar = random_links(group, (width, height), 2, rng)
    smooth = gauge_transform(group.exp(0.05 * group.gaussian_like(haar, rng)), haar[..., 0, :, :])
    turns = torch.full((2,), turn)
    wound = wind(DOUBLE.pack(smooth, group), turns, rng.manual_seed(0))
    assert gd.measure(wound.unpack(), "charge_squared", group=group)["charge_squared"].tolist() == [1, 1]
    assert_near(wind(wound, -turns, rng.manual_seed(0)).unpack(), smooth, 1e-10)


@pytest.mark.parametrize("name", ["u1", "u2"])
def test_the_forward_process_follows_the_heat_kernel(name, backend, rng):
    group, variance = Group.parse(name), 0.6
    unit = backend.unit(group, Lattice((16, 20)), 64)
    links = heat_walk(unit, torch.full((64,), variance, dtype=torch.float64), 4, rng)[0]
    assert_mean(links.traces().real.mean(1) / group.n, np.exp(-group.n * variance / 2))
    assert_mean(determinant(links.unpack()).real.flatten(1).mean(1), np.exp(-group.n * variance / 2))


def test_files_keep_the_whole_theory(tmp_path, rng):
    theory, links = gd.Theory("u2", "3x4", 2.0, "iwasaki"), random_links(U(2), (3, 4), 3, rng)
    source = gd.open_source(gd.write(tmp_path / "u2.h5", links, theory=theory))
    assert gd.Theory.from_dict(source.attributes["theory"]) == theory and torch.equal(source.read(), links)
    np.save(tmp_path / "plain.npy", links.numpy())
    assert torch.equal(gd.read(tmp_path / "plain.npy", group="u2"), links)
    with pytest.raises(gd.InputError, match="u2"):
        gd.read(tmp_path / "plain.npy")

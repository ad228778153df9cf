import math
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from forks import interrupt, on_ranks
from torch.testing import assert_close

import gaugediff as gd
from gaugediff.physics.exact import exact_mean
from gaugediff.physics.spacing import flow_scale, halving_beta
from gaugediff.storage.hdf5 import Ensemble

ABELIAN = gd.Theory("u1", "6x8", 3.0)
SMALL = gd.Theory("su3", "2x2x2x4", 5.96)


def equilibrium(theory, count):
    hot = theory.group.haar((count, *theory.lattice.link_shape), torch.Generator().manual_seed(1))
    return gd.evolve(theory, hot.to(torch.complex64), 40, seed=1).links


@pytest.fixture(scope="module")
def abelian():
    return equilibrium(ABELIAN, 96)


@pytest.fixture(scope="module")
def small():
    return equilibrium(SMALL, 3)


def charges(links):
    return gd.measure(links, "topological_charge")["topological_charge"].numpy()


def test_the_spacing_is_that_of_published_values():
    for beta, t0 in {5.96: 2.7984, 6.17: 5.489, 6.21: 6.2191, 6.42: 11.241}.items():
        assert flow_scale(beta) == pytest.approx(t0, rel=0.03)
    assert halving_beta(SMALL) == pytest.approx(6.42, abs=0.011)
    assert halving_beta(SMALL.at(5.0)) is halving_beta(gd.Theory("su2", "4x4x4x4", 2.4)) is None
    fine = ABELIAN.on("24x24").at(halving_beta(ABELIAN))
    assert exact_mean(fine, "2x2") == pytest.approx(exact_mean(ABELIAN.on("12x12"), "1x1"), rel=1e-3)


@pytest.mark.drawn
def test_the_fine_ensemble_has_exact_loops_and_the_charges_of_its_rows(cli, abelian):
    gd.write("beta=3/coarse.h5", abelian, theory=ABELIAN, chains=4, log_weights=np.linspace(0, 0.1, 96))
    done = cli("refine", "beta=3/coarse.h5", "finish_with=heatbath", "out=fine.h5", "report=fine.html")
    fine, theory = Ensemble("fine.h5"), ABELIAN.on("12x16").at(halving_beta(ABELIAN))
    assert fine.attributes["theory"] == theory.to_dict() and "physically" not in done.err
    assert fine.chains == 4 and (fine.log_weights == np.linspace(0, 0.1, 96)).all()
    for name, values in gd.measure(fine.read(), ["1x1", "2x2", "4x4"]).items():
        assert abs(values.mean() - exact_mean(theory, name)) < 4 * values.std() / math.sqrt(96)
    assert np.mean(charges(fine.read()) == charges(abelian)) > 0.9
    assert (
        "did not move" in done.out
        and "charge_squared" in fine.attributes["finish"]["convergence"]["inherited"]
    )
    assert "from a cold start" in Path("fine.html").read_text() and not list(Path().glob("*.partial*"))


@pytest.mark.parametrize(
    ("stated", "beta", "side"),
    [(3.0, 6, "larger"), (None, 6, "larger"), (None, 20, "smaller"), (None, 10.3, None)],
)
def test_another_physical_size_is_warned_of(cli, abelian, stated, beta, side):
    gd.write("coarse.h5", abelian, beta=stated)
    err = cli("refine", "coarse.h5", f"beta={beta}", "finish=0", "out=fine.h5").err
    assert f"physically {side}" in err if side else "physically" not in err


@pytest.mark.parametrize(("beta", "side"), [(3, "larger"), (10.3, None), (40, "smaller")])
def test_the_size_is_measured_where_the_couplings_do_not_tell(cli, abelian, beta, side):
    gd.write("coarse.h5", abelian, theory=ABELIAN)
    words = ["action=symanzik", f"beta={beta}", "finish=24", "out=fine.h5"]
    err = cli("refine", "coarse.h5", *words).err
    assert f"physically {side} than the coarse one: t^2 E" in err if side else "physically" not in err


def test_other_formats_in_and_out(cli, small):
    names = gd.write("coarse/conf.ildg", small, beta=5.96)
    done = cli("refine", *names, "finish=0", "samples=2", "out=fine/conf.nersc", "precision=64")
    assert f"taking beta={halving_beta(SMALL)}" in done.err and "instantons" not in done.err
    assert sorted(path.name for path in Path("fine").iterdir()) == ["conf.0000.nersc", "conf.0001.nersc"]
    assert_close(gd.read("fine").to(torch.complex64), gd.cascade.interpolate(small[:2]))


def test_the_action_is_that_of_the_files_and_other_files_get_other_random_numbers(cli):
    theory = gd.Theory("su2", "4x4", 0.1, "symanzik")
    for name, links in zip("ab", equilibrium(theory, 128).split(64), strict=True):
        gd.write(f"{name}.h5", links, theory=theory)
        cli("refine", f"{name}.h5", "beta=0.2", "finish=1", "algorithm.overrelaxations=0", f"out={name}2.h5")
    assert Ensemble("a2.h5").attributes["theory"] == theory.on("8x8").at(0.2).to_dict()
    plaquettes = [gd.measure(gd.read(f"{name}2.h5"), "1x1")["1x1"] for name in "ab"]
    assert abs(np.corrcoef(*plaquettes)[0, 1]) < 0.45


def test_a_cascade_replaces_the_interpolation(cli, small):
    gd.write("coarse.h5", small, beta=5.7)
    words = ["checkpoint=su3_4d_beta6_cascade_small", "finish=0", "out=fine.h5"]
    assert "beta = 5.7 have instantons as small as" in cli("refine", "coarse.h5", *words).err
    fine = Ensemble("fine.h5")
    assert fine.beta == 6 and 0.03 < fine.attributes["refined"]["smoothing"] < 0.2
    assert gd.measure(fine.read(), "1x1")["1x1"].mean().item() == pytest.approx(0.596, abs=0.015)


def test_it_resumes_on_other_ranks_with_the_same_result(cli, abelian):
    gd.write("coarse.h5", abelian[:40], theory=ABELIAN)
    job = [
        "refine",
        "coarse.h5",
        "algorithm.steps=1",
        "finish_with=hmc",
        "finish_limit=32",
        "sample_batch=16",
    ]
    assert "finish_limit=32" in cli(*job, "out=whole.h5").err
    assert "gaugediff resume" in interrupt(signal.SIGTERM, "append", 5, *job, "out=fine.h5").err
    first, second = on_ranks("resume", "fine.h5")
    assert "40 configurations" in first.out and second.out == ""
    assert torch.equal(gd.read("fine.h5"), gd.read("whole.h5")) and not list(Path().glob("*.partial*"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("coarse.h5 out=fine.h5", "look like beta = "),
        ("beta=10 out=fine.h5", "coarse must be given"),
        ("coarse.h5 beta=10 out=coarse.h5 overwrite=true", "one of the coarse files"),
        ("coarse.h5 beta=10 out=fine.nersc", "are for SU(N)"),
        ("coarse.h5 beta=10 out=fine.h5 samples=97", "only 96"),
        ("coarse.h5 beta=10 out=fine.h5 algorithm.spacing=3", "is for generate"),
        ("coarse.h5 beta=10 out=fine.h5 finish=3 report=r.html", "finish=auto"),
        ("coarse.h5 action=unknown out=fine.h5", "finish=0"),
        ("coarse.h5 checkpoint=su3_2d_beta6 out=fine.h5", "the model is of SU(3)"),
        ("-m coarse.h5 beta=10,11 out=fine.h5", "cannot be swept"),
    ],
)
def test_refusals_leave_no_file(refused, abelian, words, cause):
    gd.write("coarse.h5", abelian)
    assert cause in refused("refine", *words.split())
    assert [path.name for path in Path().iterdir()] == ["coarse.h5"]

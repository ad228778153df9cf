import json
import math
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.analysis.finish.convergence import Convergence, convergence
from gaugediff.analysis.finish.drift import Drift, Memory, spread
from gaugediff.analysis.finish.watch import Watch
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.physics.exact import exact_mean, exact_spread

PLANE = gd.Theory("su2", "8x12", 8.0)
ABELIAN = gd.Theory("u1", "16x12", 8.0)


def cold(theory, count, rng=None):
    return Backend().unit(theory.group, theory.lattice, count).unpack()


def hot(theory, count, rng):
    return theory.group.haar((count, *theory.lattice.link_shape), rng).to(torch.complex64)


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return import_module("studies.finish")


@pytest.fixture(scope="module")
def true_links():
    algorithm = {"name": "heatbath", "winding": True}
    return gd.evolve(ABELIAN, cold(ABELIAN, 256), 48, algorithm=algorithm, seed=1).links


def assert_within_bound(theory, done):
    """The sample's own mean, against exact values."""
    seen, loops = done.convergence, gd.measure(done.links, ["1x1", "2x2", "4x4"], group=theory.group)
    assert seen.is_done and seen.updates == done.updates
    for name, values in loops.items():
        row = seen.observables[name]
        assert row.means[-1] == pytest.approx(values.mean().item(), abs=1e-6)
        assert abs(values.mean() - exact_mean(theory, name)) < row.bound * row.sigma
        assert row.bound <= seen.bound


@pytest.mark.parametrize(("count", "slow"), [(32, 3), (32, 60), (512, 20)])
def test_the_bound_holds_for_one_mode_however_slow(study, count, slow):
    rng = np.random.default_rng(1)
    found = [study.two_modes(count, slow, 1.0, offset, rng) for offset in [0.2, 1, 30] * 10]
    assert all(bias < seen.bound for seen, bias in found)
    assert np.median([seen.bound for seen, _ in found]) < 10 / math.sqrt(count)
    assert 2 * slow <= np.median([seen.updates for seen, _ in found]) <= 16 * slow


def test_equilibrium_is_seldom_taken_for_a_drift():
    rng = np.random.default_rng(2)
    pairs = rng.exponential(size=(1000, 2, 6, 1))
    assert 25 < sum(Drift.of(*pair, 0.05).is_seen for pair in pairs) < 75


def test_a_mode_that_is_still_spreading_is_known_to_be_slow():
    """Random walks from one point have the correlation 0.71, and forget nothing."""
    earlier, step = np.random.default_rng(3).normal(size=(2, 1000, 1))
    assert Memory.of(earlier, earlier + step).rho == pytest.approx(1, abs=0.1)


def test_waves_that_forget_do_not_hide_a_mean_that_does_not():
    earlier, later = np.random.default_rng(6).normal(size=(2, 16, 5))
    later[:, 0] = earlier[:, 0] + 0.1 * later[:, 0]
    assert Memory.of(earlier, later).rho > 0.9


def test_a_defect_that_has_just_decayed_is_a_drift():
    earlier, later = np.random.default_rng(4).normal(size=(2, 64, 1))
    earlier[0] += 100
    assert Drift.of(earlier, later, 0.05).is_seen


@pytest.mark.parametrize(("count", "waves"), [(512, 0), (12, 6)])
def test_what_a_frozen_charge_decides_is_inherited_without_waiting(count, waves):
    rng = np.random.default_rng(5)
    charge = np.resize([0.0, 1, -2, 3], (count, 1))

    def look():
        noise = rng.normal(size=(2, count, 1 + waves))
        return {
            "x": noise[0],
            "y": noise[1] + np.pad(charge**2, ((0, 0), (0, waves))),
            "topological_charge": charge,
            "charge_squared": charge**2,
        }

    seen = convergence({0: look(), 8: look(), 16: look()}, SU(3))
    assert seen.is_done and seen.inherited == ["y", "topological_charge", "charge_squared"]
    assert seen.bound == seen.observables["x"].bound
    assert repr(Convergence.from_dict(json.loads(json.dumps(seen.to_dict(), allow_nan=False)))) == repr(seen)


@given(limit=st.integers(2, 10**6))
def test_the_looks_double_up_to_the_limit(limit):
    rounds = Watch(PLANE, 64, limit).rounds
    looks = [n for due in rounds for n in due]
    assert looks[0] == 0 and looks[-1] == limit and len(rounds[0]) >= 3
    assert all(earlier == later // 2 for earlier, later in pairwise(looks))


@pytest.mark.parametrize(
    ("start", "algorithm", "count"), [(cold, None, 128), (hot, "hmc", 128), (cold, None, 2)]
)
def test_too_smooth_and_too_rough_starts_reach_the_exact_values(start, algorithm, count, rng):
    links = start(PLANE, count, rng)
    done = gd.evolve(PLANE, links, "auto", algorithm=algorithm, observables=["2x1"], seed=1)
    assert_within_bound(PLANE, done)
    sigma, row = exact_spread(PLANE, "1x1"), done.convergence.observables["1x1"]
    true = (gd.measure(links, "1x1")["1x1"].mean().item() - exact_mean(PLANE, "1x1")) / sigma
    assert row.start_bias == pytest.approx(true, rel=0.35) and row.sigma == pytest.approx(sigma, rel=0.35)
    assert done.history["2x1"].shape == (done.updates + 1, count) and "2x1" in done.convergence.observables
    assert done.staples == pytest.approx(done.updates * (15 if algorithm else 4), rel=0.1)
    assert "is not ruled out" in " ".join(repr(done).split())


def test_a_start_that_is_wrong_only_at_long_distances(study, true_links, rng):
    links = study.with_long_waves(true_links, ABELIAN.beta, 1.0, rng)
    done = gd.evolve(ABELIAN, links, "auto", algorithm={"name": "hmc", "steps": 4, "winding": True}, seed=1)
    assert_within_bound(ABELIAN, done)
    rows = done.convergence.observables
    assert abs(rows["1x1"].start_bias) < 0.4 < 0.6 < rows["flowed_energy_2.25"].start_bias
    assert done.updates > 16
    watch = Watch(ABELIAN, 256)
    end, true = (watch.look(Backend().pack(x), 0)["flowed_energy_2.25"] for x in (done.links, true_links))
    assert abs(end.mean() - true.mean()) < 0.25 * true.std()


def test_a_frozen_charge_is_inherited_and_one_that_moves_is_not():
    links = cold(ABELIAN, 128)
    frozen = gd.evolve(ABELIAN, links, "auto", algorithm="heatbath", seed=1).convergence
    assert frozen.is_done and frozen.inherited == ["topological_charge", "charge_squared"]
    assert "does not vouch" in frozen.sentence
    moving = gd.evolve(ABELIAN, links, "auto", seed=1).convergence
    row = moving.observables["charge_squared"]
    assert not moving.inherited and "vouch" not in moving.sentence
    assert abs(row.means[-1] - exact_mean(ABELIAN, "charge_squared")) < row.bound * row.sigma


@pytest.mark.filterwarnings("ignore:The finish reached")
def test_with_fermions_it_watches_the_condensate():
    theory = gd.Theory("u1", "4x4", 2.0, fermions={"name": "wilson", "kappa": 0.2})
    done = gd.evolve(theory, cold(theory, 16), "auto", algorithm={"name": "hmc", "steps": 2}, limit=4, seed=1)
    found = gd.measure(done.links, "condensate", fermions=theory.fermions)["condensate"].mean().item()
    assert done.convergence.observables["condensate"].means[-1] == pytest.approx(found, rel=1e-4)


def test_a_frozen_charge_in_four_dimensions_is_not_hidden_by_its_noise():
    theory = gd.Theory("su2", "6x6x6x6", 3.0)
    seen = gd.evolve(theory, cold(theory, 16), "auto", seed=1).convergence
    assert seen.inherited == ["topological_charge", "charge_squared"]


def test_the_limit_is_told_and_gives_no_bound():
    with pytest.warns(UserWarning, match="limit of 6 updates.*drift in 1x1"):
        done = gd.evolve(PLANE, cold(PLANE, 64), "auto", algorithm={"name": "hmc", "steps": 1}, limit=6)
    assert (done.updates, done.convergence.is_done, done.convergence.bound) == (6, False, math.inf)


def test_a_grid_in_the_start_is_named(rng):
    coarse = gd.evolve(PLANE.on("4x6").at(2.5), cold(PLANE.on("4x6"), 64), 10, seed=1).links
    seen = gd.evolve(PLANE, gd.cascade.interpolate(coarse), "auto", seed=1).convergence
    assert "period 2" in seen.start_patterns[0].finding and not seen.patterns


def test_the_waves_of_a_few_configurations_give_the_spread_of_many(true_links):
    many = Watch(ABELIAN, 256).look(Backend().pack(true_links), 0)
    few = Watch(ABELIAN, 1).look(Backend().pack(true_links), 0)
    for name in ("1x1", "grid", "2x2", "4x4", "flowed_energy_0.562"):
        assert math.sqrt(np.mean(few[name][:, 1:] ** 2)) == pytest.approx(spread(many[name]), rel=0.15)


def test_the_flowed_energy_is_close_to_that_of_the_wilson_flow(backend, rng):
    """The last of these times is reached on the halved lattice."""
    theory = gd.Theory("u1", "24x28", 16.0)
    links = gd.evolve(theory, cold(theory, 16), 20, seed=1).links
    look = Watch(theory, 64).look(backend.pack(links), 0)
    for time in (2.25, 9):
        plaquette = gd.measure(gd.flow(links, time, step=0.1), "1x1")["1x1"].mean().item()
        assert look[f"flowed_energy_{time}"].mean() == pytest.approx(2 * (1 - plaquette) * time**2, rel=0.1)


@pytest.mark.parametrize(
    ("theory", "change", "cause"),
    [
        (PLANE, {"updates": "automatic"}, 'unless "auto"'),
        (PLANE, {"limit": 1}, "limit"),
        (PLANE.on("4x4"), {}, "takes 3 configurations"),
        (gd.Theory("su2", None, 2.0), {}, "takes 25 configurations"),
    ],
)
def test_bad_input_is_refused(theory, change, cause):
    links = torch.eye(2, dtype=torch.complex64).expand(2, *theory.lattice.link_shape, 2, 2)
    with pytest.raises(gd.InputError, match=cause):
        gd.evolve(**{"theory": theory, "links": links, "updates": "auto"} | change)

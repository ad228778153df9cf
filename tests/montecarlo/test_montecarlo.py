import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_mean, assert_near, random_links
from scipy.signal import lfilter

import gaugediff
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.montecarlo.chains import Chains, integrated_time
from gaugediff.montecarlo.heatbath import HeatBath, subgroup_sweep
from gaugediff.montecarlo.hmc import HMC, trajectory
from gaugediff.physics.exact import exact_mean
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import plaquette_leapfrog, plaquette_sum

# From the C program claudio-bonati/yang-mills (c402df8) on 4^4: mean and standard error.
INDEPENDENT = {
    (3, 3.0): {"1x1": (0.205023, 6.4e-5), "2x1": (0.042055, 4e-5), "polyakov_abs": (0.037045, 1.7e-4)},
    (3, 6.0): {"1x1": (0.596823, 6.4e-5), "2x2": (0.200449, 1.1e-4), "polyakov_abs": (0.179942, 1.2e-3)},
    (2, 2.3): {"1x1": (0.609352, 1.3e-4), "2x2": (0.200476, 2.4e-4), "polyakov_abs": (0.196586, 7.3e-4)},
}


def chain_means(algorithm, backend, chains, warm_up, updates, names, rng):
    """Chains are independent, so the scatter of their means is an honest error."""
    theory = algorithm.theory
    links, rows = backend.haar(theory.group, theory.lattice, chains, rng), []
    for index in range(warm_up):
        links = algorithm.warm_up(links, rng, index)
    for _ in range(updates):
        links = algorithm.update(links, rng)[0]
        rows.append(measure(links, list(names)))
    return {name: np.mean([row[name] for row in rows], 0) for name in names}


def test_leapfrog_is_reversible(group, backend, rng):
    links = backend.pack(random_links(group, (3, 4, 2), 3, rng))
    there, momentum = plaquette_leapfrog(links, links.noise(rng), 2.0, 0.1, 10)
    assert (there - links).unpack().abs().max() > 0.5
    assert_near(plaquette_leapfrog(there, -momentum, 2.0, 0.1, 10)[0].unpack(), links.unpack(), 2e-5)


def test_the_energy_error_is_of_second_order(group):
    theory, errors = Theory(group, Lattice((3, 4)), 4.0), []
    for steps in (16, 32):
        rng = torch.Generator().manual_seed(0)
        errors.append(
            trajectory(theory, DOUBLE.haar(group, theory.lattice, 8, rng), 1 / steps, steps, rng)[1]
        )
    assert errors[0].norm() / errors[1].norm() == pytest.approx(4, rel=0.03)


def test_exp_of_minus_the_energy_error_averages_to_one(group, backend, rng):
    theory = Theory(group, Lattice((3, 4)), 5.0)
    links = backend.haar(group, theory.lattice, 2048, rng)
    for _ in range(8):
        links = HeatBath(theory, 0).update(links, rng)[0]
    change = trajectory(theory, links, 0.3, 4, rng)[1]
    assert change.mean() > 0.05
    assert_mean(torch.exp(-change), 1)


@pytest.mark.parametrize(("n", "name"), [(n, name) for n in (2, 3, 4) for name in ("numba", "torch")])
@pytest.mark.parametrize(
    "algorithm", [lambda theory: HMC(theory, 5), lambda theory: HeatBath(theory, 1)], ids=["hmc", "bath"]
)
def test_exact_values_in_two_dimensions(n, name, algorithm, rng):
    theory = Theory(SU(n), Lattice((5, 4)), 0.6 * n * n)
    updates = 400 if name == "numba" else 20
    for loop, means in chain_means(
        algorithm(theory), Backend(name), 48, 15, updates, ["1x1", "2x1"], rng
    ).items():
        assert_mean(means, exact_mean(theory, loop))


@pytest.mark.parametrize("beta", [0.0, 0.3, 60.0])
def test_heat_bath_at_extreme_couplings(beta, backend, rng):
    theory = Theory(SU(2), Lattice((4, 2)), beta)
    means = chain_means(HeatBath(theory, 1), backend, 256, 40, 10, ["1x1"], rng)
    assert_mean(means["1x1"], exact_mean(theory, "1x1") if beta else 0)


@pytest.mark.parametrize(
    ("n", "beta", "algorithm", "name", "warm_up", "updates"),
    [
        (3, 3.0, HMC, "numba", 20, 30),
        (2, 2.3, HMC, "numba", 100, 80),
        (3, 6.0, HeatBath, "numba", 40, 80),
        (2, 2.3, HeatBath, "numba", 30, 80),
        (3, 3.0, lambda theory: HeatBath(theory, 0), "torch", 6, 2),
    ],
)
def test_independent_values_in_four_dimensions(n, beta, algorithm, name, warm_up, updates, rng):
    theory, expected = Theory(SU(n), Lattice((4, 4, 4, 4)), beta), INDEPENDENT[n, beta]
    for key, means in chain_means(
        algorithm(theory), Backend(name), 32, warm_up, updates, expected, rng
    ).items():
        assert_mean(means, *expected[key])


def test_overrelaxation_keeps_the_action_and_moves_the_links(group, backend, rng):
    links = subgroup_sweep(backend.haar(group, Lattice((3, 2, 4)), 3, rng), 2.0, rng)
    moved = subgroup_sweep(links, 2.0, None)
    assert_near(plaquette_sum(moved), plaquette_sum(links), 1e-5)
    assert (moved - links).unpack().abs().mean() > 0.1


@pytest.mark.parametrize("start", ["hot", "cold"])
def test_the_public_hmc_does_not_stall(start, rng):
    links = Backend().unit(SU(3), Lattice((4, 4, 4, 4)), 16)
    links = (links.haar(rng) if start == "hot" else links).unpack()
    evolved = gaugediff.hmc(links, beta=6, trajectories=80, steps=15, seed=3)
    assert_mean(measure(Backend().pack(evolved), ["1x1"])["1x1"], *INDEPENDENT[3, 6.0]["1x1"])


def test_the_public_hmc_is_seeded_keeps_precision_and_checks_its_input(rng):
    links = random_links(SU(2), (2, 3), 2, rng)
    first, again, other = (
        gaugediff.hmc(links, beta=2, trajectories=2, steps=3, seed=seed) for seed in (0, 0, 1)
    )
    assert first.dtype == links.dtype and torch.equal(first, again) and not torch.equal(first, other)
    for bad, cause in ((1.01 * links, "not in SU"), (links[0], "shape"), (links.real, "complex")):
        with pytest.raises(gaugediff.InputError, match=cause):
            gaugediff.hmc(bad, beta=2, trajectories=1)


def test_integrated_time_of_an_autoregressive_process():
    noise = np.random.default_rng(0).normal(size=(1200, 64))
    assert integrated_time(lfilter([1], [1, -0.8], noise, axis=0)[200:]) == pytest.approx(4.5, rel=0.1)
    assert integrated_time(np.tile(noise[0], (50, 1))) == np.inf


def test_chains_freeze_their_step_decorrelate_and_resume():
    theory = Theory(SU(3), Lattice((6, 4)), 9.0)
    chains, resumed = (Chains(theory, {"name": "hmc", "steps": 8}, Backend(), 0, count=48) for _ in range(2))
    chains.thermalise()
    step = chains.summary()["step_size"]
    values = np.array([measure(Backend().pack(chains.draw()), ["1x1"])["1x1"] for _ in range(40)])
    assert chains.summary()["step_size"] == step
    assert chains.summary()["acceptance"] == pytest.approx(0.8, abs=0.07)
    assert abs(np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]) < 0.15
    assert_mean(values.mean(0), exact_mean(theory, "1x1"))
    resumed.load_state_dict(chains.state_dict())
    assert torch.equal(resumed.draw(), chains.draw())


def test_the_matrix_model_is_sampled_exactly(group):
    theory = Theory(group, MATRIX, 6.0)
    links = Chains(theory, {"name": "hmc"}, Backend(), 0, count=2048).draw()
    for name, values in measure(Backend().pack(links), ["trace", "trace_squared"]).items():
        assert_mean(values, exact_mean(theory, name))

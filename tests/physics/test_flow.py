import math

import pytest
import torch
from torch.testing import assert_close

from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice, gauge_transform
from gaugediff.fields.randomness import generator
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import measure
from gaugediff.physics.topology import energy_and_charge
from gaugediff.problems import InputError

DOUBLE = Backend("torch", dtype=torch.complex128)
EXTENTS = (2, 3, 4, 3)


def rough_links(n, batch=1):
    return SU(n).haar((batch, *EXTENTS, 4), generator(n), torch.complex128)


def flowed(links, time, step, backend=DOUBLE):
    return wilson_flow(backend.pack(links.to(backend.dtype)), time, step).unpack().to(links.dtype)


@pytest.mark.parametrize("n", [2, 3])
def test_a_weak_transverse_wave_obeys_the_heat_equation(n):
    """This fixes the unit of flow time: the amplitude falls as exp(-t (2 sin(p / 2))^2)."""
    direction = SU(n).gaussian_like(torch.zeros(n, n, dtype=torch.complex128), generator(0))
    wave = torch.zeros(1, *EXTENTS, 4, n, n, dtype=torch.complex128)
    wave[..., 0, :, :] = 1e-5 * torch.cos(2 * math.pi * torch.arange(3.0) / 3)[:, None, None] * direction
    after = SU(n).project_algebra(flowed(torch.linalg.matrix_exp(wave), 0.07, 0.02))
    assert_close(after, math.exp(-0.07 * 3) * wave, atol=5e-11, rtol=0)


@pytest.mark.parametrize("n", [2, 3])
def test_the_integrator_is_of_third_order(n):
    links = rough_links(n)
    coarse, medium, fine = (flowed(links, 0.04, step) for step in (0.04, 0.02, 0.01))
    assert math.log2((coarse - medium).norm() / (medium - fine).norm()) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("n", [2, 3])
def test_flow_commutes_with_gauge_transformations(n):
    links, g = rough_links(n), SU(n).haar((1, *EXTENTS), generator(1), torch.complex128)
    assert_close(flowed(gauge_transform(links, g), 0.2, 0.1), gauge_transform(flowed(links, 0.2, 0.1), g))


@pytest.mark.parametrize(("n", "batch"), [(2, 1), (3, 5)])
def test_backends_agree(n, batch):
    links = rough_links(n, batch)
    assert_close(flowed(links, 0.2, 0.1, Backend("numba")), flowed(links, 0.2, 0.1), atol=2e-5, rtol=0)


def test_named_observables_are_smoothed_over_half_the_shortest_extent():
    field = Backend().pack(rough_links(2))
    energy, charge = map(float, energy_and_charge(wilson_flow(field, 1 / 8)))
    values = measure(field, ["flowed_energy", "flowed_charge", "flowed_charge_squared"])
    assert [value[0] for value in values.values()] == pytest.approx([energy, charge, charge**2])


def test_the_long_steps_of_a_named_observable_hardly_change_it(rng):
    field = Backend().haar(SU(2), Lattice((6, 6, 6, 8)), 1, rng)
    energy = energy_and_charge(wilson_flow(field, 36 / 32))[0].item()
    assert measure(field, ["flowed_energy"])["flowed_energy"][0] == pytest.approx(energy, rel=1e-4)


@pytest.mark.parametrize(("time", "step"), [(-1.0, 0.02), (math.nan, 0.02), (1.0, 0.0), (1.0, 0.2)])
def test_bad_times_are_refused(time, step):
    with pytest.raises(InputError, match="the flow"):
        flowed(rough_links(2), time, step)

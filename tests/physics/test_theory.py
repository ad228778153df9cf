import math

import pytest
import torch
from checks import DOUBLE, assert_near, random_links

from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice, gauge_transform
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError


@pytest.mark.parametrize("extents", [(1,), (3, 4), (2, 3, 4), (3, 2, 2, 4)])
def test_force_is_the_derivative_of_the_action(extents, group, backend, rng):
    theory, links = Theory(group, Lattice(extents), 2.7), random_links(group, extents, 3, rng)
    direction, h = group.gaussian_like(links, rng), 1e-5
    ahead, behind = (
        theory.action(DOUBLE.pack(torch.linalg.matrix_exp(s * direction) @ links)) for s in (h, -h)
    )
    assert_near(
        theory.force(backend.pack(links)).dot(backend.pack(direction)), (behind - ahead) / (2 * h), 1e-5
    )


def test_observables_are_gauge_invariant(group, backend, rng):
    links = random_links(group, (4, 3, 5), 2, rng)
    transformed = gauge_transform(links, group.haar((2, 4, 3, 5), rng, links.dtype))
    names = ["1x1", "2x1", "3x2", "polyakov_abs", "polyakov_real", "plaquette_spatial", "plaquette_temporal"]
    before, after = (measure(backend.pack(x), names) for x in (links, transformed))
    for name in names:
        assert after[name] == pytest.approx(before[name], abs=1e-6)


def test_loops_of_a_constant_flux_follow_their_area(backend):
    flux, links = 2 * math.pi / 6, torch.eye(2, dtype=torch.complex128).repeat(1, 6, 4, 2, 1, 1)
    phases = torch.exp(1j * flux * torch.arange(6.0))[:, None]
    links[0, :, :, 1, 0, 0], links[0, :, :, 1, 1, 1] = phases, phases.conj()
    found = measure(backend.pack(links), ["1x1", "2x1", "3x1", "2x2", "polyakov_abs"])
    for name, area in {"1x1": 1, "2x1": 2, "3x1": 3, "2x2": 4}.items():
        assert found[name] == pytest.approx(math.cos(area * flux), abs=1e-6)
    assert found["polyakov_abs"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("extents", "beta"), [((4, 4), -1), ((4, 4), math.nan), ((4, 1), 6), ((4,), 6)])
def test_bad_theories(extents, beta):
    with pytest.raises(InputError):
        Theory(SU(3), Lattice(extents), beta)

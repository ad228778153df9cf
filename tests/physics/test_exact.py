import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from gaugediff.analysis.errors import Series, estimate, estimate_spread
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import Chains
from gaugediff.physics import characters
from gaugediff.physics.exact import eigenangle_density, exact_log_partition, exact_mean, exact_spread
from gaugediff.physics.exact_score import exact_score
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

DOUBLE = Backend("torch", dtype=torch.complex128)


def torus(n, beta, *extents):
    return Theory(SU(n), Lattice(extents), beta)


def weyl_grid(n, points):
    """Eigenvalues on a grid that misses all degeneracies, and their Vandermonde determinant."""
    axes = [2 * np.pi * (np.arange(points) + 0.1 + 0.17 * i) / points for i in range(n - 1)]
    angles = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    z = np.exp(1j * np.concatenate([angles, -angles.sum(-1, keepdims=True)], -1))
    return z, np.prod([z[..., i] - z[..., j] for i, j in itertools.combinations(range(n), 2)], axis=0)


@pytest.mark.parametrize(("n", "beta"), [(2, 0.3), (2, 6.0), (3, 6.0), (3, 40.0), (4, 11.0)])
def test_matrix_model_matches_quadrature_over_eigenangles(n, beta):
    z, vandermonde = weyl_grid(n, 64 if n < 4 else 28)
    weight = (abs(vandermonde) ** 2 * np.exp(beta * z.real.mean(-1))).ravel() / math.factorial(n)
    theory = Theory(SU(n), MATRIX, beta)
    assert exact_log_partition(theory) == pytest.approx(math.log(weight.mean()), abs=1e-10)
    links = torch.diag_embed(torch.from_numpy(z)).reshape(-1, 1, 1, n, n)
    for name, values in measure(DOUBLE.pack(links), ["trace", "trace_squared"]).items():
        mean = np.average(values, weights=weight)
        assert exact_mean(theory, name) == pytest.approx(mean, abs=1e-10)
        variance = np.average((values - mean) ** 2, weights=weight)
        assert exact_spread(theory, name) == pytest.approx(math.sqrt(variance), abs=1e-9)


@pytest.mark.parametrize("n", [5, 8])
def test_large_groups_approach_gross_witten(n):
    """At N = infinity and beta = 2 N^2 / lambda, the plaquette is 1 / lambda or 1 - lambda / 4."""
    assert exact_mean(torus(n, 2 * n**2 / 8, 16, 16), "1x1") == pytest.approx(1 / 8, abs=0.1 / n**2)
    assert exact_mean(torus(n, 2 * n**2, 16, 16), "1x1") == pytest.approx(3 / 4, abs=0.5 / n**2)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_ends_of_the_coupling_range_are_haar_and_gaussian(n):
    assert exact_mean(torus(n, 0.0, 4, 6), "2x1") == exact_log_partition(torus(n, 0.0, 4, 6)) == 0
    weak = Theory(SU(n), MATRIX, 1000.0)
    assert 1 - exact_mean(weak, "trace") == pytest.approx((n**2 - 1) / 2000, rel=0.01)
    assert exact_spread(weak, "trace") == pytest.approx(math.sqrt((n**2 - 1) / 2) / 1000, rel=0.01)


def test_large_torus_obeys_the_area_law():
    theory, one = torus(3, 6.0, 16, 12), Theory(SU(3), MATRIX, 6.0)
    assert exact_mean(theory, "3x2") == pytest.approx(exact_mean(one, "trace") ** 6, rel=1e-12)
    assert exact_log_partition(theory) == pytest.approx(192 * exact_log_partition(one), rel=1e-12)
    assert exact_spread(theory, "1x1") == pytest.approx(exact_spread(one, "trace") / 192**0.5, rel=1e-10)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.floats(0.1, 20), st.integers(2, 4), st.integers(2, 4))
def test_plaquette_is_the_derivative_of_log_z(n, beta, width, height):
    low, high = (exact_log_partition(torus(n, beta + step, width, height)) for step in (-1e-4, 1e-4))
    plaquette = exact_mean(torus(n, beta, width, height), "1x1")
    assert (high - low) / 2e-4 == pytest.approx(width * height * plaquette, abs=1e-6)


def test_log_z_of_a_small_torus_matches_haar_sampling():
    theory = torus(2, 2.0, 2, 2)
    weights = torch.exp(-theory.action(DOUBLE.haar(theory.group, theory.lattice, 60_000, generator(0))))
    error = float(weights.std() / weights.mean()) / len(weights) ** 0.5
    plane = 4 * exact_log_partition(Theory(SU(2), MATRIX, 2.0))
    assert math.log(weights.mean()) == pytest.approx(exact_log_partition(theory), abs=4 * error)
    assert exact_log_partition(theory) - plane > 2 * error


@pytest.mark.parametrize("theory", [torus(2, 8.0, 3, 3), torus(3, 18.0, 3, 4), torus(3, 7.0, 8, 10)], ids=str)
def test_loops_and_spreads_match_monte_carlo(theory):
    chains = Chains(theory, {"name": "heatbath", "overrelaxations": 1}, Backend(), seed=0, count=256)
    chains.thermalise()
    names = ["1x1", "2x1", "2x2"]
    draws = [measure(Backend().pack(chains.draw()), names) for _ in range(40)]
    series = Series({name: np.concatenate([draw[name] for draw in draws]) for name in names})
    small = theory.lattice.sites < 20
    for name in names:
        mean, spread = estimate(series, name), estimate_spread(series, name)
        assert mean.mean == pytest.approx(exact_mean(theory, name), abs=4 * mean.error)
        if small and name != "1x1":
            assert exact_spread(theory, name) is None
        else:
            assert spread.mean == pytest.approx(exact_spread(theory, name), abs=4 * spread.error)
    on_the_plane = exact_mean(torus(theory.group.n, theory.beta, 64, 64), "2x2")
    assert (abs(mean.mean - on_the_plane) > 4 * mean.error) == small


def test_no_exact_value_where_none_is_known():
    assert exact_mean(torus(3, 6.0, 4, 4, 4, 4), "1x1") is None
    assert exact_log_partition(torus(3, 6.0, 4, 4, 4)) is None
    assert exact_mean(torus(3, 6.0, 3, 8), "3x1") is None
    assert exact_mean(torus(3, 6.0, 8, 8), "polyakov_abs") is None
    assert exact_mean(torus(12, 1e3, 8, 8), "1x1") is None
    assert exact_spread(torus(2, 1e6, 8, 8), "1x1") is None


@pytest.mark.parametrize("n", [2, 3, 5])
def test_known_dimensions_and_casimirs(n):
    fundamental, adjoint = characters.irrep(n, 1), characters.irrep(n, 2, *[1] * (n - 2))
    assert [characters.dimension(rep) for rep in (fundamental, adjoint)] == pytest.approx([n, n**2 - 1])
    assert [characters.casimir(rep) for rep in (fundamental, adjoint)] == pytest.approx([n - 1 / n, 2 * n])


@pytest.mark.parametrize("n", [2, 3, 4])
def test_eigenangle_density_follows_brownian_motion(n):
    group, rng, variance, steps = SU(n), generator(0), 0.2, 12
    links = group.haar((20_000,), rng, torch.complex128)
    log_weights = 2.0 * torch.einsum("bii->b", links).real.numpy() / n
    for _ in range(steps):
        links = group.exp((variance / steps) ** 0.5 * group.gaussian_like(links, rng)) @ links
    angles = torch.linalg.eigvals(links).angle().numpy()
    grid = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    density = eigenangle_density(Theory(group, MATRIX, 2.0), grid, variance)
    for k in range(1, n + 2):
        mode = estimate(Series({"": np.cos(k * angles).mean(1)}, log_weights), "")
        assert mode.mean == pytest.approx(2 * np.pi * np.mean(density * np.cos(k * grid)), abs=4 * mode.error)


def test_su2_eigenangle_density_has_its_closed_form():
    grid = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    weight = np.sin(grid) ** 2 * np.exp(30 * np.cos(grid))
    density = eigenangle_density(Theory(SU(2), MATRIX, 30.0), grid)
    np.testing.assert_allclose(density, weight / weight.mean() / (2 * np.pi), atol=1e-12)


@pytest.mark.parametrize("n", [2, 3])
def test_exact_score_starts_as_the_force(n):
    theory = Theory(SU(n), MATRIX, 6.0)
    links = theory.group.haar((50, 1, 1), generator(0), torch.complex128)
    links[0] = torch.eye(n)  # degenerate eigenvalues
    assert_close(
        exact_score(theory, 0.0, links), theory.force(DOUBLE.pack(links)).unpack(), atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("n", [2, 3])
def test_exact_score_solves_the_heat_equation(n):
    """Times the Vandermonde determinant, a class function diffuses as on the flat torus of eigenangles."""
    z, vandermonde = weyl_grid(n, 40)
    modes = np.stack(
        [*np.meshgrid(*[np.fft.fftfreq(40, 1 / 40)] * (n - 1), indexing="ij"), 0 * z[..., 0].real]
    )
    modes -= modes.mean(0)

    def log_gradient(spectrum):
        return np.stack([(np.fft.ifftn(1j * k * spectrum) / np.fft.ifftn(spectrum)).real for k in modes], -1)

    start = np.fft.fftn(vandermonde * np.exp(4.0 * z.real.mean(-1)))
    variances = torch.tensor([0.05, 0.7])
    spectra = [start * np.exp(-(modes**2).sum(0) * v / 2) for v in variances.tolist()]
    gradients = np.stack([log_gradient(s) - log_gradient(np.fft.fftn(vandermonde)) for s in spectra])
    g = SU(n).haar((), generator(0), torch.complex128)
    links = g @ torch.diag_embed(torch.from_numpy(np.stack([z, z]))) @ g.mH
    expected = g @ torch.diag_embed(torch.from_numpy(1j * gradients)) @ g.mH
    assert_close(exact_score(Theory(SU(n), MATRIX, 4.0), variances, links), expected, atol=1e-6, rtol=0)


def test_exact_score_refuses_what_it_cannot_resolve():
    with pytest.raises(InputError, match="too small"):
        exact_score(Theory(SU(2), MATRIX, 40.0), 0.0, -torch.eye(2, dtype=torch.complex128)[None])
    with pytest.raises(InputError, match=r"SU\(2\) and SU\(3\)"):
        exact_score(Theory(SU(4), MATRIX, 1.0), 0.0, torch.eye(4, dtype=torch.complex128)[None])

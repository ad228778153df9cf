"""Quark observables where a plain solve fails: far from the source, and with a mode near zero."""

import numpy as np
import pytest
import torch
from checks import DOUBLE
from physics.test_fermions import dense

import gaugediff as gd
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU, U
from gaugediff.fields.lattice import Lattice, gauge_transform
from gaugediff.fields.spinors import gamma_blocks
from gaugediff.physics import quarks
from gaugediff.physics.dirac import Fermions


def free_pion(extents, n, kappa, mu):
    """On unit links, from the poles of the propagator at each spatial momentum.

    With a = 1 - 2 kappa sum cos p, it is (a - 2 kappa cos p_t - i ...) / (4 a kappa (cosh E - cos p_t)).
    """
    *space, extent = extents
    p = np.stack(np.meshgrid(*(2 * np.pi * np.arange(size) / size for size in space)), -1).reshape(
        -1, len(space)
    )
    a, rest = 1 - 2 * kappa * np.cos(p).sum(1), 4 * kappa**2 * ((np.sin(p) ** 2).sum(1) + mu**2)
    energy, t = (
        np.arccosh((a**2 + rest + 4 * kappa**2) / (4 * a * kappa)),
        np.arange(extent // 2 + 1)[:, None],
    )

    def scalar(t):
        waves = np.exp(-energy * abs(t)) - np.exp(-energy * (extent - abs(t)))
        return waves / (1 + np.exp(-energy * extent)) / (4 * a * kappa * np.sinh(energy))

    here, ahead, behind = scalar(t), scalar(t + 1), scalar(t - 1)
    squares = (a * here - kappa * (ahead + behind)) ** 2 + (kappa * (ahead - behind)) ** 2 + rest * here**2
    return 2 * len(gamma_blocks(len(extents))[0]) * n * squares.mean(1)


def pure_gauge(group, extents, rng):
    unit = DOUBLE.unit(group, Lattice(extents), 1).unpack()
    return gauge_transform(unit, group.haar((1, *extents), rng, unit.dtype))


def pion(links, backend, **fermions):
    field = backend.pack(links)
    return quarks.pion_correlator(field, Fermions(**fermions))[0].numpy()


@pytest.mark.parametrize(
    ("group", "extents", "kappa", "mu"),
    [(U(1), (4, 128), 0.08, 0.0), (U(1), (4, 64), 0.2, 0.5), (SU(2), (2, 2, 2, 32), 0.06, 0.3)],
)
def test_the_free_pion_is_right_on_every_slice(group, extents, kappa, mu, backend, rng):
    """The first falls to 5e-93, far below the range of single precision."""
    found = pion(pure_gauge(group, extents, rng), backend, kappa=kappa, mu=mu)
    np.testing.assert_allclose(found, free_pion(extents, group.n, kappa, mu), rtol=1e-3)


def test_double_precision_resolves_more_digits(rng):
    found = pion(pure_gauge(U(1), (4, 96), rng), DOUBLE, kappa=0.1)
    np.testing.assert_allclose(found, free_pion((4, 96), 1, 0.1, 0), rtol=1e-7)


def test_a_pion_too_small_to_resolve_is_marked(rng):
    with pytest.warns(match="not resolved"):
        found = pion(pure_gauge(U(1), (2, 64), rng), Backend(), kappa=1e-3)
    expected = free_pion((2, 64), 1, 1e-3, 0)
    np.testing.assert_allclose(found, np.where(expected < 1e-140, np.nan, expected), rtol=1e-3)


def test_the_noisy_condensate_sees_a_mode_near_zero(monkeypatch):
    """One unit of flux gives H a real eigenvalue, and kappa is put just below its inverse."""
    x, t = np.indices((8, 8))
    angles = np.stack([-2 * np.pi * t * (x == 7) / 8, 2 * np.pi * x / 64], -1)
    links = torch.from_numpy(np.exp(1j * angles))[None, ..., None, None]
    one = torch.eye(128)
    hopping = one - dense(links[0], Fermions(1.0))
    kappa = (1 - 2e-4) / torch.linalg.eigvals(hopping).real.max().item()
    exact = (one - kappa * hopping).inverse().trace().real.item() / 64
    monkeypatch.setattr(quarks, "EXACT_ROWS", 0)
    found = gd.measure(links.cfloat().expand(16, -1, -1, -1, -1, -1), "condensate", fermions={"kappa": kappa})
    assert found["condensate"].mean().item() == pytest.approx(exact, rel=0.15)
    assert found["condensate"].min() > exact / 2

"""Observables of the quark propagator D^-1."""

import re
import warnings
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.fields.group import matmul
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import seeded_by
from gaugediff.fields.spinors import chiral, projectors, spins
from gaugediff.physics.determinant import dense_rows, in_dense_pieces, log_determinant
from gaugediff.physics.differentiated import with_gradients
from gaugediff.physics.dirac import Fermions, inner, require_chequered
from gaugediff.physics.propagator import SMALLEST, Propagator
from gaugediff.problems import InputError

EXACT_ROWS = 512
"""Up to this many rows of M, the condensate is exact."""
_SOURCES, _ENTRIES_AT_ONCE = 48, 1 << 21


def quark_observables(lattice: Lattice) -> list[str]:
    return ["condensate", *pion_names(lattice)]


def pion_names(lattice: Lattice) -> list[str]:
    return [f"pion_{t}" for t in range(lattice.extents[-1] // 2 + 1)]


def needs_quarks(name: str) -> bool:
    return re.fullmatch(r"condensate|pion_\d+", name) is not None


def has_noisy_condensate(n: int, lattice: Lattice) -> bool:
    return dense_rows(n, lattice) > EXACT_ROWS


def _spinor_shape(links: Field) -> tuple[int, ...]:
    return 2, links.lattice.sites // 2, spins(links.lattice), links.group.n


def _in_turns(links: Field, count: int) -> tuple[Tensor, ...]:
    """The numbers of `count` sources, in groups that fit in memory."""
    size = max(1, _ENTRIES_AT_ONCE // (links.batch * int(np.prod(_spinor_shape(links)))))
    return torch.arange(count, device=links.device).split(size)


def _exact_condensate(links: Tensor, fermions: Fermions) -> Tensor:
    """Tr D^-1 is the derivative of log det (D + m)."""
    with with_gradients():
        mass = torch.zeros(len(links), dtype=torch.float64, device=links.device, requires_grad=True)
        return torch.autograd.grad(log_determinant(links.detach().clone(), fermions, mass).sum(), mass)[0]


def _noisy_condensate(links: Field, fermions: Fermions) -> Tensor:
    """With B = kappa A^-1 H, D^-1 = (1 + B + B^2 + B^3) A^-1 + B^4 D^-1. Only the last trace is estimated.

    The others hold no closed loop of links, unless an extent is 2: then the series stops at B^2.
    """
    propagator, u, lattice = Propagator(fermions, links), links.unpack(), links.lattice
    dirac, order, rng = propagator.dirac, 4 if min(lattice.extents) > 2 else 2, seeded_by(u)
    forward, backward = projectors(lattice.dimension, u)
    a = chiral(
        torch.eye(spins(lattice), dtype=u.dtype, device=u.device),
        *(1 / z for z in (fermions.diagonal, fermions.diagonal.conjugate())),
    )
    paths = (reduce(matmul, (a, out, a, back, a)) for out, back in ((forward, backward), (backward, forward)))
    returns = sum(paths, a.new_zeros(())).sum(0) * (order > 2)
    known = (a + fermions.kappa**2 * returns).trace().real.double() * links.group.n * lattice.sites
    estimates = []
    for numbers in _in_turns(links, _SOURCES):
        shape = links.batch, len(numbers), *_spinor_shape(links)
        eta = torch.randn(shape, generator=rng, dtype=u.dtype, device=u.device).sgn()
        eta *= torch.nn.functional.one_hot(numbers % 2, 2)[..., None, None, None]  # one parity at a time
        x, converged = propagator.solve(eta, 1e-4, residual=1e-3)
        x = x.to(u.dtype)
        for _ in range(order):
            x = dirac.over_diagonal(dirac.hop(x))
        estimates.append(torch.where(converged[:, None], 2 * inner(eta, x), torch.nan))
    return known + torch.cat(estimates, 1).mean(1)


def condensate(links: Field, fermions: Fermions) -> Tensor:
    """Re Tr D^-1 / V. On larger lattices it is an estimate without bias, whose noise the links seed."""
    require_chequered(links.lattice)
    if has_noisy_condensate(links.group.n, links.lattice):
        return _noisy_condensate(links, fermions) / links.lattice.sites
    traces = [_exact_condensate(piece, fermions) for piece in in_dense_pieces(links.unpack())]
    return torch.cat(traces) / links.lattice.sites


def pion_correlator(links: Field, fermions: Fermions) -> Tensor:
    """|D^-1(x, 0)|^2, summed over each slice of time and averaged over t and -t. (B, T / 2 + 1).

    A value that cannot be resolved is NaN.
    """
    propagator, shape, extent = Propagator(fermions, links), _spinor_shape(links), links.lattice.extents[-1]
    slices = torch.zeros(links.batch, extent, dtype=torch.float64, device=links.device)
    for numbers in _in_turns(links, shape[-2] * shape[-1]):
        points = torch.nn.functional.one_hot(numbers, int(np.prod(shape))).to(links.real_dtype.to_complex())
        sources = points.view(-1, *shape).expand(links.batch, *[-1] * 5)
        x, converged = propagator.solve(sources, 1e-6, residual=1e-4)
        slices += torch.where(converged[:, None], propagator.slices(x), -torch.inf)
    folded = ((slices + slices.flip(1).roll(1, 1)) / 2)[:, : extent // 2 + 1]
    if (lost := folded < SMALLEST).any():
        warnings.warn(
            f"the pion correlator is given as NaN where it is not resolved: it falls below {SMALLEST:g}, "
            "or the solver does not converge",
            stacklevel=1,
        )
    return folded.masked_fill(lost, torch.nan)


def measure_quarks(links: Field, names: list[str], fermions: Fermions | None) -> dict[str, Tensor]:
    """The pion's times share their solves."""
    if not names:
        return {}
    if fermions is None:
        raise InputError(f"{names[0]} needs fermions, with their kappa")
    for name in set(names) - set(quark_observables(links.lattice)):
        raise InputError(f"{name} is beyond half the time extent of {links.lattice}")
    found = {"condensate": condensate(links, fermions)} if "condensate" in names else {}
    if len(found) < len(names):
        found |= zip(pion_names(links.lattice), pion_correlator(links, fermions).T, strict=True)
    return found

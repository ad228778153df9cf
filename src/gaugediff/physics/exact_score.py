"""The exact score of the diffused SU(2) and SU(3) matrix models."""

from functools import lru_cache

import torch
from torch import Tensor

from gaugediff.fields.group import trace
from gaugediff.physics.characters import NoExactValue, bandwidth, casimir, dimension, irrep, moment
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

_SMALLEST_DENSITY = 1e-12  # of the peak; below it the series is rounding noise


def exact_score(theory: Theory, variance: Tensor | float, links: Tensor) -> Tensor:
    """The left derivative of log p_v, where p_v(U) = sum_R d_R u_R exp(-C_R v / 2) chi_R(U).

    links (B, ..., N, N) -> the same shape, with one variance or (B,) of them. Characters are polynomials in
    z = Tr U and its conjugate, so nothing is diagonalised and degenerate eigenvalues do no harm.
    """
    n = theory.group.n
    if not (theory.is_matrix_model and theory.is_wilson and theory.group.special) or n > 3:
        raise InputError(f"the exact score is known for the SU(2) and SU(3) matrix models, not for {theory}")
    u = links.to(torch.complex128).reshape(len(links), -1, n, n)
    coefficients, casimirs, dimensions = (table.to(u.device) for table in _expansion(n, theory.beta))
    variances = torch.as_tensor(variance, dtype=torch.float64, device=u.device).reshape(-1, 1, 1)
    weights = coefficients * torch.exp(-casimirs * variances / 2)
    peak = (weights * dimensions).sum((1, 2))[:, None]
    h, g = _symmetric_characters(trace(u), n, len(coefficients))
    if n == 2:
        density = (h * weights.mT).sum(-1).real
        slope = (_delayed(g, 1) * weights.mT).sum(-1) / 2  # z is real: half of it is its conjugate
    else:  # chi_(p, q) = h_p conj(h_q) - h_(p-1) conj(h_(q-1))
        matrix = (weights - torch.nn.functional.pad(weights[:, 1:, 1:], (0, 1, 0, 1))).to(u.dtype)
        summed = h @ matrix
        density = (summed * h.conj()).sum(-1).real
        slope = (_delayed(g, 1) @ matrix * h.conj() - summed * _delayed(g, 2).conj()).sum(-1)
    if (density < _SMALLEST_DENSITY * peak).any():
        raise NoExactValue(f"the density at beta = {theory.beta:g} is too small here for an exact score")
    score = -2 * theory.group.project_algebra((slope / density)[..., None, None] * u)
    return score.reshape(links.shape).to(links.dtype)


@lru_cache(maxsize=8)
def _expansion(n: int, beta: float) -> tuple[Tensor, ...]:
    """d_R u_R, C_R and d_R as tables over the Dynkin labels (p, q), with q = 0 for SU(2)."""
    size = bandwidth(n, beta)
    reps = [[irrep(n, p + q, q) for q in range(size if n == 3 else 1)] for p in range(size)]
    table = [[(dimension(r) * moment(r, beta), casimir(r), dimension(r)) for r in row] for row in reps]
    return torch.tensor(table, dtype=torch.float64).unbind(-1)


def _symmetric_characters(z: Tensor, n: int, count: int) -> tuple[Tensor, Tensor]:
    """The coefficients h_k of H(x) = 1 / det(1 - x U), and g_k of H(x)^2, on a new last axis.

    dh_k/dz = g_(k-1), and for SU(3) dh_k/d(conj z) = -g_(k-2).
    """
    second, third = (1.0, 0.0) if n == 2 else (z.conj(), 1.0)
    start = [torch.zeros_like(z), torch.zeros_like(z), torch.ones_like(z)]
    h, g = list(start), list(start)
    for _ in range(count - 1):
        h.append(z * h[-1] - second * h[-2] + third * h[-3])
        g.append(z * g[-1] - second * g[-2] + third * g[-3] + h[-1])
    return torch.stack(h[2:], -1), torch.stack(g[2:], -1)


def _delayed(series: Tensor, steps: int) -> Tensor:
    return torch.nn.functional.pad(series[..., :-steps], (steps, 0))

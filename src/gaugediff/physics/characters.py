"""Representations of SU(N) and U(N), and the expansion of exp(beta Re Tr U / N) in their characters.

A representation is the N row lengths of its Young diagram, with the last one zero. For U(N), which
functions are told by `special=False`, a full column is a power of the determinant and rows may be negative.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ive

from gaugediff.problems import InputError

Irrep = tuple[int, ...]

_WORST_CONDITION = 1e9  # leaves seven digits in float64
_LARGEST_COUPLING = 500  # beyond, variances drown in the rounding of the means


class NoExactValue(InputError):
    """The expansion cannot be summed accurately for this theory."""


def irrep(n: int, *rows: int) -> Irrep:
    """The representation with these first rows, without its full columns."""
    padded = (*rows, *[0] * (n - len(rows)))
    return tuple(row - padded[-1] for row in padded)


def dimension(rep: Irrep) -> float:
    """Weyl's formula."""
    pairs = itertools.combinations(range(len(rep)), 2)
    return math.prod((rep[i] - rep[j] + j - i) / (j - i) for i, j in pairs)


def casimir(rep: Irrep, special: bool = True) -> float:
    """C_R in sum_a T_a T_a = -C_R, which is `Group.casimir` for the fundamental."""
    n = len(rep)
    return sum(row * (row + n - 1 - 2 * i) for i, row in enumerate(rep)) - special * sum(rep) ** 2 / n


def times_power(rep: Irrep, power: int, special: bool = True) -> dict[Irrep, int]:
    """chi_R Tr U^power as characters with signs (Murnaghan-Nakayama). Power 1 is R x fundamental."""
    n, parts = len(rep), {}
    for i in range(n):
        levels = [row - j + power * (i == j) for j, row in enumerate(rep)]
        if len(set(levels)) == n:
            crossings = sum(a < b for a, b in itertools.combinations(levels, 2))
            rows = tuple(level + j for j, level in enumerate(sorted(levels, reverse=True)))
            parts[irrep(n, *rows) if special else rows] = (-1) ** crossings
    return parts


def bandwidth(n: int, beta: float) -> int:
    """A Fourier mode of the eigenangles beyond which the weight has nothing left in float64."""
    return math.ceil(n + 20 + 9 * math.sqrt(beta / n) + 2 * math.sqrt(beta))


def log_integral(n: int, beta: float, special: bool = True) -> float:
    """log of the Haar average of exp(beta Re Tr U / N)."""
    return beta + math.log(_scaled_coefficient(irrep(n), beta, special))


def moment(rep: Irrep, beta: float, variance: float = 0.0, special: bool = True) -> float:
    """<chi_R> / d_R under exp(beta Re Tr U / N), after diffusing for `variance`."""
    ratio = _scaled_coefficient(rep, beta, special) / _scaled_coefficient(irrep(len(rep)), beta, special)
    return ratio / dimension(rep) * math.exp(-casimir(rep, special) * variance / 2)


@lru_cache(maxsize=1 << 16)
def _scaled_coefficient(rep: Irrep, beta: float, special: bool) -> float:
    """exp(-beta) times the integral of chi_R exp(beta Re Tr U / N): sum_q det I_(q + R_j - j + i)(beta / N).

    Each term is an integral over U(N), and the sum over q fixes det U = 1.
    """
    n = len(rep)
    table = _bessel(n, beta)
    centre = round(sum(rep) / n)
    shifts = (
        np.arange(-len(table), len(table) + 1)[:, None, None] - centre
        if special
        else np.zeros((1, 1, 1), int)
    )
    orders = np.abs(shifts + np.array(rep) - np.arange(n) + np.arange(n)[:, None])
    return float(np.linalg.det(np.where(orders < len(table), table.take(orders, mode="clip"), 0.0)).sum())


@lru_cache(maxsize=64)
def _bessel(n: int, beta: float) -> NDArray[np.float64]:
    """exp(-x) I_k(x) at x = beta / N, for every order k that matters."""
    if beta > _LARGEST_COUPLING * n:
        raise NoExactValue(f"the character expansion is not summed beyond beta = {_LARGEST_COUPLING} N")
    table = ive(np.arange(bandwidth(n, beta)), beta / n)
    if not np.linalg.cond(table[np.abs(np.arange(n) - np.arange(n)[:, None])]) < _WORST_CONDITION:
        raise NoExactValue(f"the character expansion for N = {n} loses its precision at beta = {beta:g}")
    return table

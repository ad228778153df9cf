"""Exact results on a two-dimensional torus of any size and in the matrix model, for any N.

With u_R = <chi_R> / d_R of one plaquette and z its integral, V plaquettes on a torus have
Z = z^V sum_R u_R^V. Functions return None where no exact value is known.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec

import numpy as np
from numpy.typing import NDArray

from gaugediff.physics.characters import (
    Irrep,
    NoExactValue,
    bandwidth,
    dimension,
    irrep,
    log_integral,
    moment,
    times_power,
)
from gaugediff.physics.theory import Theory

_NEGLIGIBLE = 1e-13
_MOST_REPRESENTATIONS = 5000
_TRACES = {"trace": (1,), "trace_squared": (2,)}  # as powers of U

Arguments = ParamSpec("Arguments")


def _where_summable(function: Callable[Arguments, float | None]) -> Callable[Arguments, float | None]:
    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> float | None:
        try:
            return function(*args, **kwargs)
        except NoExactValue:
            return None

    return guarded


@_where_summable
def exact_log_partition(theory: Theory) -> float | None:
    """log Z, with the Haar measure normalised to 1."""
    n, beta, volume = theory.group.n, theory.beta, theory.lattice.sites
    if theory.is_matrix_model:
        return log_integral(n, beta)
    if theory.lattice.dimension != 2:
        return None
    torus = sum(moment(rep, beta) ** volume for rep in _representations(n, beta, volume))
    return volume * log_integral(n, beta) + math.log(torus)


@_where_summable
def exact_mean(theory: Theory, name: str) -> float | None:
    """The expectation value of a named observable."""
    n, beta = theory.group.n, theory.beta
    if theory.is_matrix_model:
        return _trace_moment(n, beta, _TRACES[name]) if name in _TRACES else None
    sides = _loop_sides(theory, name)
    return None if sides is None else _torus_loop(n, beta, theory.lattice.sites, math.prod(sides))


@_where_summable
def exact_spread(theory: Theory, name: str) -> float | None:
    """The standard deviation of a named observable over configurations."""
    n, beta, volume = theory.group.n, theory.beta, theory.lattice.sites
    if theory.is_matrix_model:
        if name not in _TRACES:
            return None
        powers = _TRACES[name]
        return math.sqrt(_trace_moment(n, beta, powers * 2) - _trace_moment(n, beta, powers) ** 2)
    sides = _loop_sides(theory, name)
    if sides is None:
        return None
    plaquette = moment(irrep(n, 1), beta)
    two_loops_fit = 2 * max(sides) <= min(theory.lattice.extents)
    if two_loops_fit and plaquette ** (volume - 2 * math.prod(sides)) < _NEGLIGIBLE:
        return math.sqrt(_summed_covariance(n, beta, *sides) / volume)
    if sides == (1, 1):  # Var P = d<P>/d(beta) / V
        step = 1e-4 * max(beta, 1.0)
        low, high = max(beta - step, 0.0), beta + step
        rise = _torus_loop(n, high, volume, 1) - _torus_loop(n, low, volume, 1)
        return math.sqrt(rise / (high - low) / volume)
    return None


def eigenangle_density(
    theory: Theory, angles: NDArray[np.float64], variance: float = 0.0
) -> NDArray[np.float64]:
    """The density on (-pi, pi] of all N eigenangles of the matrix model, after diffusing for `variance`.

    Its Fourier modes are <Tr U^k> / N.
    """
    n, beta = theory.group.n, theory.beta
    density = np.ones_like(angles, dtype=np.float64)
    for k in range(1, bandwidth(n, beta)):
        density += 2 * _trace_moment(n, beta, (k,), variance=variance) * np.cos(k * angles)
    return density / (2 * math.pi)


def _trace_moment(
    n: int, beta: float, powers: tuple[int, ...], area: int = 1, variance: float = 0.0
) -> float:
    """The mean of prod_k Re Tr U^k / N over `powers`, where U is a product of `area` independent matrices."""
    terms = [(irrep(n), 1.0)]
    for power in powers:
        terms = [
            (part, sign * weight / (2 * n))
            for rep, weight in terms
            for part, sign in (*times_power(rep, power).items(), *times_power(rep, -power).items())
        ]
    return sum(weight * dimension(rep) * moment(rep, beta, variance) ** area for rep, weight in terms)


def _loop_sides(theory: Theory, name: str) -> tuple[int, int] | None:
    """(m, n), if `name` is a loop that does not touch itself on a two-dimensional lattice."""
    match = re.fullmatch(r"([1-9]\d*)x([1-9]\d*)", "1x1" if name == "plaquette_temporal" else name)
    if match is None or theory.lattice.dimension != 2:
        return None
    sides = int(match[1]), int(match[2])
    return sides if max(sides) < min(theory.lattice.extents) else None


@lru_cache(maxsize=64)
def _representations(n: int, beta: float, volume: int) -> tuple[Irrep, ...]:
    """Those that matter in sum_R u_R^V, and their neighbours, which can matter beside a large loop."""
    found = [irrep(n)]
    seen = set(found)
    for rep in found:
        if moment(rep, beta) ** volume > _NEGLIGIBLE:
            new = sorted({*times_power(rep, 1), *times_power(rep, -1)} - seen)
            found += new
            seen.update(new)
        if len(found) > _MOST_REPRESENTATIONS:
            raise NoExactValue(f"the character expansion converges too slowly at beta = {beta:g}")
    return tuple(found)


def _torus_loop(n: int, beta: float, volume: int, area: int) -> float:
    """R fills the torus outside the loop, and a part S of R x fundamental fills the inside."""
    reps = _representations(n, beta, volume)
    total = sum(
        dimension(inner) / dimension(rep) * moment(inner, beta) ** area * moment(rep, beta) ** (volume - area)
        for rep in reps
        for inner in times_power(rep, 1)
    )
    return total / n / sum(moment(rep, beta) ** volume for rep in reps)


def _summed_covariance(n: int, beta: float, length: int, width: int) -> float:
    """The covariance of two loops on the plane, summed over displacements and averaged over orientations.

    Each plaquette inside only one of them gives a factor u; what is left is the square of their overlap.
    """

    def overlaps(a: int, b: int) -> list[int]:
        return [min(a, shift + b) - max(0, shift) for shift in range(1 - b, a)]

    shapes = ((length, width), (width, length))
    areas = Counter(
        x * y for a in shapes for b in shapes for x in overlaps(a[0], b[0]) for y in overlaps(a[1], b[1])
    )
    u = moment(irrep(n, 1), beta)
    return sum(
        count
        / 4
        * u ** (2 * (length * width - area))
        * (_trace_moment(n, beta, (1, 1), area) - u ** (2 * area))
        for area, count in areas.items()
    )

"""Exact results for Wilson's action on a two-dimensional torus of any size and in the matrix model.

With u_R = <chi_R> / d_R of one plaquette and z its integral, V plaquettes on a torus have
Z = z^V sum_R u_R^V. Functions return None where no exact value is known.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from gaugediff.fields.group import Group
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
from gaugediff.physics.observables import CHARGES, has_integer_charge
from gaugediff.physics.theory import Theory

_NEGLIGIBLE = 1e-13
_MOST_REPRESENTATIONS = 5000
_TRACES = {"trace": (1,), "trace_squared": (2,)}  # as powers of U

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _where_summable(
    function: Callable[Concatenate[Theory, Arguments], Result | None],
) -> Callable[Concatenate[Theory, Arguments], Result | None]:
    @wraps(function)
    def guarded(theory: Theory, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result | None:
        try:
            return function(theory, *args, **kwargs) if theory.is_wilson else None
        except NoExactValue:
            return None

    return guarded


@_where_summable
def exact_log_partition(theory: Theory) -> float | None:
    """log Z, with the Haar measure normalised to 1."""
    group, beta, volume = theory.group, theory.beta, theory.lattice.sites
    if theory.is_matrix_model:
        return log_integral(group.n, beta, group.special)
    if theory.lattice.dimension != 2:
        return None
    torus = sum(
        moment(rep, beta, special=group.special) ** volume for rep in _representations(group, beta, volume)
    )
    return volume * log_integral(group.n, beta, group.special) + math.log(torus)


@_where_summable
def exact_mean(theory: Theory, name: str) -> float | None:
    """The expectation value of a named observable."""
    group, beta = theory.group, theory.beta
    if theory.is_matrix_model:
        return _trace_moment(group, beta, _TRACES[name]) if name in _TRACES else None
    if name in CHARGES:
        return _charge_moment(theory, CHARGES.index(name) + 1)
    sides = _loop_sides(theory, name)
    return None if sides is None else _torus_loop(group, beta, theory.lattice.sites, math.prod(sides))


@_where_summable
def exact_spread(theory: Theory, name: str) -> float | None:
    """The standard deviation of a named observable over configurations."""
    group, beta, volume = theory.group, theory.beta, theory.lattice.sites
    if theory.is_matrix_model:
        if name not in _TRACES:
            return None
        powers = _TRACES[name]
        return math.sqrt(_trace_moment(group, beta, powers * 2) - _trace_moment(group, beta, powers) ** 2)
    if name in CHARGES:
        mean, square = (_charge_moment(theory, k * (CHARGES.index(name) + 1)) for k in (1, 2))
        return None if mean is None or square is None else math.sqrt(max(0.0, square - mean**2))
    sides = _loop_sides(theory, name)
    if sides is None:
        return None
    plaquette = moment(irrep(group.n, 1), beta, special=group.special)
    two_loops_fit = 2 * max(sides) <= min(theory.lattice.extents)
    if two_loops_fit and plaquette ** (volume - 2 * math.prod(sides)) < _NEGLIGIBLE:
        return math.sqrt(_summed_covariance(group, beta, *sides) / volume)
    if sides == (1, 1):  # Var P = d<P>/d(beta) / V
        step = 1e-4 * max(beta, 1.0)
        low, high = max(beta - step, 0.0), beta + step
        rise = _torus_loop(group, high, volume, 1) - _torus_loop(group, low, volume, 1)
        return math.sqrt(rise / (high - low) / volume)
    return None


@_where_summable
@lru_cache(maxsize=16)
def charge_distribution(theory: Theory) -> tuple[NDArray[np.int64], NDArray[np.float64]] | None:
    """The charges Q of U(N) on a torus, and P(Q): the Fourier transform of Z(theta) = sum_R u_R(theta)^V.

    The phase of a plaquette's determinant has the Fourier modes u_(R + k), where R + k is R times det^k. So
    u_R(theta) is their sinc interpolation, at k = theta / 2 pi.
    """
    group, beta, volume = theory.group, theory.beta, theory.lattice.sites
    if not has_integer_charge(group, theory.lattice):
        return None
    count = 2 * math.ceil(4 + 8 * math.sqrt(volume / 12))  # eight standard deviations, even at beta = 0
    reach = bandwidth(group.n, beta)
    shifts, angles = np.arange(-reach, reach + 1), np.arange(count) / count
    total = np.zeros(count)
    for shape in {irrep(group.n, *rep) for rep in _representations(group, beta, volume)}:
        first = -round(sum(shape) / group.n)
        modes = [
            moment(tuple(row + first + k for row in shape), beta, special=False) for k in shifts.tolist()
        ]
        total += [np.sum((np.sinc(shifts[:, None] + angle - shifts) @ modes) ** volume) for angle in angles]
    chances = np.fft.fftshift(np.fft.fft(total).real / (count * total[0]))[1:]
    return np.arange(1 - count // 2, count // 2), np.where(chances > _NEGLIGIBLE, chances, 0.0)


def _charge_moment(theory: Theory, power: int) -> float | None:
    if (found := charge_distribution(theory)) is None:
        return None
    return 0.0 if power % 2 else float(found[0].astype(float) ** power @ found[1])


def eigenangle_density(
    theory: Theory, angles: NDArray[np.float64], variance: float = 0.0
) -> NDArray[np.float64]:
    """The density on (-pi, pi] of all N eigenangles of the matrix model, after diffusing for `variance`.

    Its Fourier modes are <Tr U^k> / N.
    """
    if not theory.is_wilson:
        raise NoExactValue(f"no exact density is known for the {theory}")
    group, beta = theory.group, theory.beta
    density = np.ones_like(angles, dtype=np.float64)
    for k in range(1, bandwidth(group.n, beta)):
        density += 2 * _trace_moment(group, beta, (k,), variance=variance) * np.cos(k * angles)
    return density / (2 * math.pi)


def _trace_moment(
    group: Group, beta: float, powers: tuple[int, ...], area: int = 1, variance: float = 0.0
) -> float:
    """The mean of prod_k Re Tr U^k / N over `powers`, where U is a product of `area` independent matrices."""
    terms = [(irrep(group.n), 1.0)]
    for power in powers:
        terms = [
            (part, sign * weight / (2 * group.n))
            for rep, weight in terms
            for part, sign in (
                *times_power(rep, power, group.special).items(),
                *times_power(rep, -power, group.special).items(),
            )
        ]
    return sum(
        weight * dimension(rep) * moment(rep, beta, variance, special=group.special) ** area
        for rep, weight in terms
    )


def _loop_sides(theory: Theory, name: str) -> tuple[int, int] | None:
    """(m, n), if `name` is a loop that does not touch itself on a two-dimensional lattice."""
    match = re.fullmatch(r"([1-9]\d*)x([1-9]\d*)", "1x1" if name == "plaquette_temporal" else name)
    if match is None or theory.lattice.dimension != 2:
        return None
    sides = int(match[1]), int(match[2])
    return sides if max(sides) < min(theory.lattice.extents) else None


@lru_cache(maxsize=64)
def _representations(group: Group, beta: float, volume: int) -> tuple[Irrep, ...]:
    """Those that matter in sum_R u_R^V, and their neighbours, which can matter beside a large loop."""
    found = [irrep(group.n)]
    seen = set(found)
    for rep in found:
        if moment(rep, beta, special=group.special) ** volume > _NEGLIGIBLE:
            new = sorted({*times_power(rep, 1, group.special), *times_power(rep, -1, group.special)} - seen)
            found += new
            seen.update(new)
        if len(found) > _MOST_REPRESENTATIONS:
            raise NoExactValue(f"the character expansion converges too slowly at beta = {beta:g}")
    return tuple(found)


def _torus_loop(group: Group, beta: float, volume: int, area: int) -> float:
    """R fills the torus outside the loop, and a part S of R x fundamental fills the inside."""
    reps = _representations(group, beta, volume)
    total = sum(
        dimension(inner)
        / dimension(rep)
        * moment(inner, beta, special=group.special) ** area
        * moment(rep, beta, special=group.special) ** (volume - area)
        for rep in reps
        for inner in times_power(rep, 1, group.special)
    )
    return total / group.n / sum(moment(rep, beta, special=group.special) ** volume for rep in reps)


def _summed_covariance(group: Group, beta: float, length: int, width: int) -> float:
    """The covariance of two loops on the plane, summed over displacements and averaged over orientations.

    Each plaquette inside only one of them gives a factor u; what is left is the square of their overlap.
    """

    def overlaps(a: int, b: int) -> list[int]:
        return [min(a, shift + b) - max(0, shift) for shift in range(1 - b, a)]

    shapes = ((length, width), (width, length))
    areas = Counter(
        x * y for a in shapes for b in shapes for x in overlaps(a[0], b[0]) for y in overlaps(a[1], b[1])
    )
    u = moment(irrep(group.n, 1), beta, special=group.special)
    return sum(
        count
        / 4
        * u ** (2 * (length * width - area))
        * (_trace_moment(group, beta, (1, 1), area) - u ** (2 * area))
        for area, count in areas.items()
    )

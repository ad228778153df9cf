"""The lattice spacing as a function of beta, for the theories where that is known."""

import math

import scipy  # which imports its parts on first use

from gaugediff.fields.group import SU
from gaugediff.physics.exact import exact_mean
from gaugediff.physics.theory import Theory

_FITTED = 5.69, 7.2
_B0, _B1 = 11 / (4 * math.pi) ** 2, 102 / (4 * math.pi) ** 4


def flow_scale(beta: float) -> float:
    """t0 / a^2 of SU(3) with Wilson's action in four dimensions, by the fit of arXiv:1503.05652."""
    two_loops = beta / (12 * _B0) + _B1 / (2 * _B0**2) * math.log(6 * _B0 / beta)
    return math.exp(2 * two_loops * (beta**2 - 9.945 * beta + 24.191) / (beta**2 - 5.334 * beta + 1.452))


def spacing(theory: Theory) -> float | None:
    """In units of sqrt(t0), or in two dimensions of the string tension's length. None if it is not known."""
    if not theory.is_wilson:
        return None
    if theory.lattice.dimension == 2:
        plaquette = exact_mean(Theory(theory.group, None, theory.beta), "trace")
        return math.sqrt(-math.log(plaquette)) if plaquette and 0 < plaquette < 1 else None
    is_fitted = theory.lattice.dimension == 4 and theory.group == SU(3)
    return flow_scale(theory.beta) ** -0.5 if is_fitted and _FITTED[0] <= theory.beta <= _FITTED[1] else None


def halving_beta(coarse: Theory) -> float | None:
    """The beta at which the spacing is half that of this theory, to two decimals."""
    if (start := spacing(coarse)) is None:
        return None

    def excess(beta: float) -> float:
        return (spacing(coarse.at(beta)) or math.nan) - start / 2

    highest = _FITTED[1] if coarse.lattice.dimension == 4 else 5 * coarse.beta + coarse.group.n**2
    return round(scipy.optimize.brentq(excess, coarse.beta, highest), 2) if excess(highest) < 0 else None

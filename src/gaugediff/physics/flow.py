"""The Wilson flow dV/dt = -P(V S) V, with S the staples and P the projection onto the algebra."""

import math

from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.topology import energy_and_charge, require_four_dimensions
from gaugediff.physics.wilson import plaquette_kick
from gaugediff.problems import InputError, require_positive
from gaugediff.registry import register

DEFAULT_STEP = 0.02
_LONGEST_STEP = 0.1  # the shortest waves decay at the rate 16, and the integrator is unstable beyond 2.5 / 16


def check_flow(time: float, step: float) -> None:
    require_positive("the flow time", time, or_zero=True)
    if require_positive("the flow step", step) > _LONGEST_STEP:
        raise InputError(f"the flow step must be at most {_LONGEST_STEP}, got {step!r}")


def wilson_flow(links: Field, time: float, step: float = DEFAULT_STEP) -> Field:
    """Flow for `time`, in equal steps of at most `step` of Lüscher's third-order Runge-Kutta scheme."""
    check_flow(time, step)
    count = math.ceil(time / step - 1e-9)
    for _ in range(count):
        # The exponents are Z0 / 4, 8 Z1 / 9 - 17 Z0 / 36 and 3 Z2 / 4 - 8 Z1 / 9 + 17 Z0 / 36.
        drift = None
        for share, length in ((1.0, 1 / 4), (-32 / 17, -17 / 36), (27 / 17, 17 / 36)):
            drift = plaquette_kick(links, -share * time / count, drift)
            links = links.move(drift, length)
    return links


def smoothing_time(lattice: Lattice) -> float:
    """The flow time at which the smoothing radius sqrt(8 t) is half the shortest extent."""
    return min(lattice.extents) ** 2 / 32


def _smoothed(links: Field) -> tuple[Tensor, Tensor]:
    require_four_dimensions(links.lattice)
    return energy_and_charge(wilson_flow(links, smoothing_time(links.lattice)))


@register("observable", "flowed_energy")
def flowed_energy(links: Field) -> Tensor:
    return _smoothed(links)[0]


@register("observable", "flowed_charge")
def flowed_charge(links: Field) -> Tensor:
    return _smoothed(links)[1]


@register("observable", "flowed_charge_squared")
def flowed_charge_squared(links: Field) -> Tensor:
    return _smoothed(links)[1] ** 2

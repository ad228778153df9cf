"""The Wilson flow dV/dt = -P(V S) V, with S the staples and P the projection onto the algebra."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.flow_steps import adaptive_steps, take_step
from gaugediff.physics.topology import energy_and_charge, require_four_dimensions
from gaugediff.problems import InputError, require_positive
from gaugediff.registry import register

DEFAULT_STEP = 0.02
_ROUGH_TIME = 0.5
_SPACING = 0.1  # between measurements of the energy, which cost as much as a step
_LONGEST_STEP = 0.1  # the shortest waves decay at the rate 16, and the integrator is unstable beyond 2.5 / 16


def check_flow(time: float, step: float | None) -> None:
    require_positive("the flow time", time, or_zero=True)
    if step is not None and require_positive("the flow step", step) > _LONGEST_STEP:
        raise InputError(f"the flow step must be at most {_LONGEST_STEP}, got {step!r}")


def wilson_flow(links: Field, time: float, step: float | None = DEFAULT_STEP) -> Field:
    """Flow for `time`, in equal steps of at most `step` of Lüscher's scheme, or without one adaptively."""
    check_flow(time, step)
    if step is None:
        for _, reached in adaptive_steps(links, time):
            links = reached
        return links
    if step > (stable := 2.5 / (4 * links.lattice.dimension)):
        raise InputError(f"the flow step must be at most {stable:.3g} on {links.lattice}, got {step!r}")
    count = math.ceil(time / step - 1e-9)
    for _ in range(count):
        links = take_step(links, time / count)
    return links


def along_flow(links: Field, time: float, step: float | None) -> Iterator[tuple[float, Field]]:
    """Times from 0 to `time` that lie close enough to interpolate the energy, each with its links."""
    yield 0.0, links
    if step is None:
        yield from adaptive_steps(links, time)
        return
    for start, end in pairwise(np.linspace(0, time, math.ceil(time / _SPACING - 1e-9) + 1).tolist()):
        links = wilson_flow(links, end - start, step)
        yield end, links


def smoothing_time(lattice: Lattice) -> float:
    """The flow time at which the smoothing radius sqrt(8 t) is half the shortest extent."""
    return min(lattice.extents) ** 2 / 32


def _smoothed(links: Field) -> tuple[Tensor, Tensor]:
    """Long steps follow once the shortest waves are gone. Adaptive ones would depend on the batch."""
    require_four_dimensions(links.lattice)
    time = smoothing_time(links.lattice)
    early = wilson_flow(links, min(time, _ROUGH_TIME))
    return energy_and_charge(wilson_flow(early, max(0, time - _ROUGH_TIME), _LONGEST_STEP))


@register("observable", "flowed_energy")
def flowed_energy(links: Field) -> Tensor:
    return _smoothed(links)[0]


@register("observable", "flowed_charge")
def flowed_charge(links: Field) -> Tensor:
    return _smoothed(links)[1]


@register("observable", "flowed_charge_squared")
def flowed_charge_squared(links: Field) -> Tensor:
    return _smoothed(links)[1] ** 2

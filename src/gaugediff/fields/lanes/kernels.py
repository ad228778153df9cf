"""Kernels of the basic field operations. A row is one channel of one block of configurations."""

from typing import Any

from gaugediff.fields.lanes import formulas
from gaugediff.fields.lanes.formulas import (
    accumulate,
    add_in_double,
    adjoint,
    algebra,
    dot,
    exp,
    store,
)
from gaugediff.fields.lanes.launch import Kernel
from gaugediff.fields.lanes.tasks import CHUNK, STREAM, chunk
from gaugediff.fields.lanes.tiling import CELL, TURN, across
from gaugediff.fields.lanes.values import Phase

Array = Any


@Kernel
def shift(
    task: int,
    out: Array,
    missed: Array,
    field: Array,
    index: Array,
    members: Array,
    origins: Array,
    places: Array,
    turns: Array,
) -> None:
    """`Field.take` for tiles. It sets `missed` unless `index` is a shift, which takes cells to cells."""
    row, cells = chunk(task, out.shape[1], CHUNK)
    for cell in cells:
        if index[members[cell, 0]] >= len(places) or index[members[cell, 0]] < 0:
            missed[0] = 1
            return
        place = places[index[members[cell, 0]]]
        for lane in range(members.shape[1]):
            if index[members[cell, lane]] != origins[place & CELL, turns[place >> TURN, lane]]:
                missed[0] = 1
        store(out[row, cell], across(field[row], place, turns))


@Kernel
def product(task: int, out: Array, a: Array, b: Array, adjoint_left: bool, adjoint_right: bool) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        left = adjoint(a[row, link]) if adjoint_left else formulas.load(a[row, link])
        right = adjoint(b[row, link]) if adjoint_right else formulas.load(b[row, link])
        store(out[row, link], left @ right)


@Kernel
def project_algebra(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], algebra(m[row, link], phase))


@Kernel
def scale(task: int, out: Array, m: Array, factor: Array) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    block = row // (len(out) // len(factor))
    for link in links:
        store(out[row, link], m[row, link] * factor[block])


@Kernel
def direction(task: int, out: Array, v: Array, u: Array, factor: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], algebra(v[row, link] @ adjoint(u[row, link]), phase) * factor[row])


@Kernel
def direction_backward(
    task: int, dv: Array, dfactor: Array, gradient: Array, v: Array, u: Array, factor: Array, phase: Phase
) -> None:
    row, links = chunk(task, dv.shape[1], CHUNK)
    for link in links:
        unscaled = algebra(gradient[row, link], phase) @ u[row, link]
        add_in_double(dfactor[task], dot(unscaled, v[row, link]))
        store(dv[row, link], unscaled * factor[row])


@Kernel
def runge_kutta_stage(
    task: int,
    out: Array,
    sums: Array,
    start: Array,
    total: Array,
    step: Array,
    stage: Array,
    ahead: float,
    weight: float,
    phase: Phase,
) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        slope = step[row, link] @ stage[row, link]
        store(sums[row, link], total[row, link] + slope * weight)
        store(out[row, link], start[row, link] + slope * ahead)
        store(out[row, link], formulas.project_group(out[row, link], phase))


@Kernel
def project_group(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], formulas.project_group(m[row, link], phase))


@Kernel
def orthonormalise(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], formulas.orthonormalise(m[row, link], phase))


@Kernel
def gaussian(task: int, out: Array, state: Array, factor: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], STREAM)
    for link in links:
        store(out[row, link], formulas.gaussian(out[row, link], state[task], phase) * factor[row])


@Kernel
def random_walk(
    task: int, out: Array, total: Array, u: Array, states: Array, factors: Array, phase: Phase
) -> None:
    row, links = chunk(task, out.shape[1], STREAM)
    for link in links:
        store(out[row, link], u[row, link])
        for k in range(factors.shape[1]):
            step = formulas.gaussian(u[row, link], states[task, k], phase) * factors[row, k]
            accumulate(total[row, link], step, k == 0)
            store(out[row, link], exp(step, phase) @ out[row, link])


@Kernel
def haar(task: int, out: Array, state: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], STREAM)
    for link in links:
        store(out[row, link], formulas.haar(out[row, link], state[task], phase))


@Kernel
def move(task: int, out: Array, u: Array, a: Array, factor: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], exp(a[row, link] * factor[row], phase) @ u[row, link])


@Kernel
def kick(task: int, staples: Array, u: Array, p: Array, factor: Array, add: bool, phase: Phase) -> None:
    """Overwrites the staples with p + factor algebra(U S)."""
    row, links = chunk(task, u.shape[1], CHUNK)
    for link in links:
        change = algebra(u[row, link] @ staples[row, link], phase) * factor[row]
        store(staples[row, link], algebra(p[row, link], phase) + change if add else change)


@Kernel
def kick_and_move(
    task: int, u: Array, p: Array, staples: Array, kick: Array, drift: Array, phase: Phase
) -> None:
    """The rest of a leapfrog step once the staples are known, in place."""
    row, links = chunk(task, u.shape[1], CHUNK)
    for link in links:
        momentum = (
            algebra(p[row, link], phase) + algebra(u[row, link] @ staples[row, link], phase) * kick[row]
        )
        store(p[row, link], momentum)
        store(u[row, link], exp(momentum * drift[row], phase) @ u[row, link])


@Kernel
def distance_from_group(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, m.shape[1], CHUNK)
    for link in links:
        miss = formulas.orthonormalise(m[row, link], phase) - m[row, link]
        add_in_double(out[task], dot(miss, miss))


@Kernel
def choose(task: int, out: Array, a: Array, b: Array, keep: Array) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], formulas.choose(keep[row], a[row, link], b[row, link]))


@Kernel
def inner(task: int, out: Array, a: Array, b: Array) -> None:
    row, links = chunk(task, a.shape[1], CHUNK)
    for link in links:
        add_in_double(out[task], dot(a[row, link], b[row, link]))

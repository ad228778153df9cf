"""Kernels of the basic field operations. A task is one row: one channel of one block of configurations."""

from typing import Any

from gaugediff.fields.lanes import formulas
from gaugediff.fields.lanes.formulas import (
    accumulate,
    add_in_double,
    add_to,
    adjoint,
    algebra,
    dot,
    exp,
    prefetch,
    store,
)
from gaugediff.fields.lanes.launch import Kernel
from gaugediff.fields.lanes.values import Phase

Array = Any


@Kernel
def pack(block: int, out: Array, plain: Array, pad: bool) -> None:
    """(B, entries) -> (blocks, entries, lanes). Spare lanes repeat the last configuration, or hold zero."""
    batch, width = len(plain), out.shape[2]
    for start in range(0, out.shape[1], 64):
        for lane in range(width):
            index = block * width + lane
            source, target = plain[min(index, batch - 1), start : start + 64], out[block, start : start + 64]
            for entry in range(len(source)):
                target[entry, lane] = source[entry] if pad or index < batch else 0


@Kernel
def unpack(block: int, out: Array, packed: Array) -> None:
    width = packed.shape[2]
    for start in range(0, out.shape[1], 64):
        for lane in range(min(width, len(out) - block * width)):
            source, target = packed[block, start : start + 64], out[block * width + lane, start : start + 64]
            for entry in range(len(target)):
                target[entry] = source[entry, lane]


@Kernel
def product(row: int, out: Array, a: Array, b: Array, adjoint_left: bool, adjoint_right: bool) -> None:
    for link in range(out.shape[1]):
        left = adjoint(a[row, link]) if adjoint_left else formulas.load(a[row, link])
        right = adjoint(b[row, link]) if adjoint_right else formulas.load(b[row, link])
        store(out[row, link], left @ right)


@Kernel
def project_algebra(row: int, out: Array, m: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], algebra(m[row, link], phase))


@Kernel
def scale(row: int, out: Array, m: Array, factor: Array) -> None:
    block = row // (len(out) // len(factor))
    for link in range(out.shape[1]):
        store(out[row, link], m[row, link] * factor[block])


@Kernel
def direction(row: int, out: Array, v: Array, u: Array, factor: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], algebra(v[row, link] @ adjoint(u[row, link]), phase) * factor[row])


@Kernel
def direction_backward(
    row: int, dv: Array, dfactor: Array, gradient: Array, v: Array, u: Array, factor: Array, phase: Phase
) -> None:
    for link in range(dv.shape[1]):
        unscaled = algebra(gradient[row, link], phase) @ u[row, link]
        add_in_double(dfactor[row], dot(unscaled, v[row, link]))
        store(dv[row, link], unscaled * factor[row])


@Kernel
def runge_kutta_stage(
    row: int,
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
    for link in range(out.shape[1]):
        slope = step[row, link] @ stage[row, link]
        store(sums[row, link], total[row, link] + slope * weight)
        store(out[row, link], start[row, link] + slope * ahead)
        store(out[row, link], formulas.project_group(out[row, link], phase))


@Kernel
def project_group(row: int, out: Array, m: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.project_group(m[row, link], phase))


@Kernel
def orthonormalise(row: int, out: Array, m: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.orthonormalise(m[row, link], phase))


@Kernel
def gaussian(row: int, out: Array, state: Array, factor: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.gaussian(out[row, link], state[row], phase) * factor[row])


@Kernel
def random_walk(
    row: int, out: Array, total: Array, u: Array, states: Array, factors: Array, phase: Phase
) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], u[row, link])
        for k in range(factors.shape[1]):
            step = formulas.gaussian(u[row, link], states[row, k], phase) * factors[row, k]
            accumulate(total[row, link], step, k == 0)
            store(out[row, link], exp(step, phase) @ out[row, link])


@Kernel
def haar(row: int, out: Array, state: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.haar(out[row, link], state[row], phase))


@Kernel
def move(row: int, out: Array, u: Array, a: Array, factor: Array, phase: Phase) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], exp(a[row, link] * factor[row], phase) @ u[row, link])


@Kernel
def kick(row: int, staples: Array, u: Array, p: Array, factor: Array, add: bool, phase: Phase) -> None:
    """Overwrites the staples with p + factor algebra(U S)."""
    for link in range(u.shape[1]):
        change = algebra(u[row, link] @ staples[row, link], phase) * factor[row]
        store(staples[row, link], algebra(p[row, link], phase) + change if add else change)


@Kernel
def kick_and_move(
    row: int, u: Array, p: Array, staples: Array, kick: Array, drift: Array, phase: Phase
) -> None:
    """The rest of a leapfrog step once the staples are known, in place."""
    for link in range(u.shape[1]):
        momentum = (
            algebra(p[row, link], phase) + algebra(u[row, link] @ staples[row, link], phase) * kick[row]
        )
        store(p[row, link], momentum)
        store(u[row, link], exp(momentum * drift[row], phase) @ u[row, link])


@Kernel
def distance_from_group(row: int, out: Array, m: Array, phase: Phase) -> None:
    for link in range(m.shape[1]):
        miss = formulas.orthonormalise(m[row, link], phase) - m[row, link]
        add_in_double(out[row], dot(miss, miss))


@Kernel
def choose(row: int, out: Array, a: Array, b: Array, keep: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.choose(keep[row], a[row, link], b[row, link]))


@Kernel
def inner(row: int, out: Array, a: Array, b: Array) -> None:
    for link in range(a.shape[1]):
        add_in_double(out[row], dot(a[row, link], b[row, link]))


@Kernel
def plaquette_sum(row: int, out: Array, field: Array, plaquettes: Array) -> None:
    u = field[row]
    for p in plaquettes:
        add_in_double(out[row], dot(u[p[3]] @ u[p[2]], u[p[0]] @ u[p[1]]))


@Kernel
def staples(row: int, out: Array, field: Array, plaquettes: Array) -> None:
    """By plaquette, since its four staples share two corners: six products instead of eight."""
    s, u = out[row], field[row]
    for index, p in enumerate(plaquettes):
        q = plaquettes[min(index + 1, len(plaquettes) - 1)]
        a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
        x = b @ adjoint(c)
        accumulate(s[p[0]], x @ adjoint(d), p[4] != 0)
        prefetch(u[q[1]])
        accumulate(s[p[3]], adjoint(a @ x), p[7] != 0)
        prefetch(u[q[2]])
        y = adjoint(d) @ a
        accumulate(s[p[1]], adjoint(c) @ y, p[5] != 0)
        prefetch(s[q[1]])
        accumulate(s[p[2]], adjoint(y @ b), p[6] != 0)
        prefetch(s[q[2]])


@Kernel
def staples_backward(row: int, out: Array, field: Array, direction: Array, plaquettes: Array) -> None:
    """Adds the gradient for the links to `out`; `direction` is the adjoint of the gradient for the staples.

    Staples are first derivatives of the plaquette sum, whose second derivatives are symmetric. So the
    gradient is the adjoint of the change of the staples when the links move along `direction`.
    """
    g, u, h = out[row], field[row], direction[row]
    for index, p in enumerate(plaquettes):
        q = plaquettes[min(index + 1, len(plaquettes) - 1)]
        a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
        da, db, dc, dd = h[p[0]], h[p[1]], h[p[2]], h[p[3]]
        x = b @ adjoint(c)
        add_to(g[p[0]], dd @ adjoint(x))
        prefetch(u[q[1]])
        add_to(g[p[3]], da @ x)
        prefetch(u[q[2]])
        dx = db @ adjoint(c) + b @ adjoint(dc)
        add_to(g[p[0]], d @ adjoint(dx))
        prefetch(h[q[1]])
        add_to(g[p[3]], a @ dx)
        prefetch(h[q[2]])
        y = adjoint(d) @ a
        add_to(g[p[1]], adjoint(y) @ dc)
        prefetch(g[q[1]])
        add_to(g[p[2]], y @ db)
        prefetch(g[q[2]])
        dy = adjoint(dd) @ a + adjoint(d) @ da
        add_to(g[p[1]], adjoint(dy) @ c)
        add_to(g[p[2]], dy @ b)

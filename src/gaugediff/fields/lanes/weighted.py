"""`weighted_staples` and `quadratic`, which are linear in their weights, and their gradients.

A task is one block of configurations.
"""

from gaugediff.fields.lanes.formulas import (
    accumulate,
    add_in_double,
    adjoint,
    conj,
    dot,
    inner,
    prefetch,
    store,
)
from gaugediff.fields.lanes.kernels import Array
from gaugediff.fields.lanes.launch import Kernel
from gaugediff.fields.lanes.tracing import formula
from gaugediff.fields.lanes.values import Complex, Matrix, Real


@formula
def _normalised_inner(a: Matrix, b: Matrix) -> Complex:
    return a.inner(b) * (1 / a.n)


@formula
def _normalised_trace(m: Matrix) -> Complex:
    return m.trace() * (1 / m.n)


@formula
def _real_product(a: Complex, b: Complex) -> Real:
    return (a * b).re


@Kernel
def staples(row: int, out: Array, field: Array, weights: Array, plaquettes: Array) -> None:
    s, u, w = out[row], field[row], weights[row]
    for index, p in enumerate(plaquettes):
        q = plaquettes[min(index + 1, len(plaquettes) - 1)]
        a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
        x = b @ adjoint(c)
        closed = a @ x
        z = _normalised_inner(d, closed)
        f = (z * w[3] + conj(z) * w[4] + w[1]) * z + (conj(z) * w[5] + w[2]) * conj(z) + w[0]
        accumulate(s[p[0]], x @ adjoint(d) * f, p[4] != 0)
        prefetch(u[q[1]])
        accumulate(s[p[3]], adjoint(closed * f), p[7] != 0)
        prefetch(u[q[2]])
        y = adjoint(d) @ a * f
        accumulate(s[p[1]], adjoint(c) @ y, p[5] != 0)
        prefetch(s[q[1]])
        accumulate(s[p[2]], adjoint(y @ b), p[6] != 0)
        prefetch(s[q[2]])


@Kernel
def staples_gradients(row: int, out: Array, gradient: Array, field: Array, plaquettes: Array) -> None:
    sums, g, u = out[row], gradient[row], field[row]
    for p in plaquettes:
        a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
        x, y = b @ adjoint(c), adjoint(d) @ a
        closed = a @ x
        z = _normalised_inner(d, closed)
        along = inner(g[p[0]], x @ adjoint(d)) + inner(g[p[1]], adjoint(c) @ y)
        df = along + inner(adjoint(g[p[3]]), closed) + inner(adjoint(g[p[2]]), y @ b)
        add_in_double(sums[0], _real_product(df, z * 0 + 1))
        add_in_double(sums[1], _real_product(df, z))
        add_in_double(sums[2], _real_product(df, conj(z)))
        add_in_double(sums[3], _real_product(df, z * z))
        add_in_double(sums[4], _real_product(df, z * conj(z)))
        add_in_double(sums[5], _real_product(df, conj(z * z)))


@Kernel
def quadratic(row: int, out: Array, field: Array, weights: Array) -> None:
    w = weights[row]
    for link, m in enumerate(field[row]):
        z = _normalised_trace(m)
        store(out[row, link], (m * w[0] + (z * w[1] + conj(z) * w[2])) @ m)


@Kernel
def quadratic_gradients(row: int, out: Array, gradient: Array, field: Array) -> None:
    sums = out[row]
    for link, m in enumerate(field[row]):
        z, overlap = _normalised_trace(m), inner(gradient[row, link], m)
        add_in_double(sums[0], dot(gradient[row, link], m @ m))
        add_in_double(sums[1], _real_product(overlap, z))
        add_in_double(sums[2], _real_product(overlap, conj(z)))

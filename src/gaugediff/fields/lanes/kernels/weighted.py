"""`weighted_staples` and `quadratic`, which are linear in their weights, and their gradients."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import (
    accumulate,
    add_in_double,
    conj,
    dot,
    inner,
    load,
    normalised_trace,
    prefetch,
    real_product,
    store,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.lowering import inlined
from gaugediff.fields.lanes.compiler.threads import Call, run
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix
from gaugediff.fields.lanes.kernels.operation import Operation, by_links, first_order, remember
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import Sums, empty, rows, to_lanes
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tables import FIRST
from gaugediff.fields.lanes.layout.targets import by_target
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, part, tasks_in, tasks_of
from gaugediff.fields.lanes.layout.tiling import CELL, Tiling, turns


@formula
def _normalised_inner(a: Matrix, b: Matrix) -> Complex:
    return a.inner(b) * (1 / a.n)


@inlined
def weight_of(z: Any, w: Array) -> Any:
    return (z * w[3] + conj(z) * w[4] + w[1]) * z + (conj(z) * w[5] + w[2]) * conj(z) + w[0]


@Kernel
def staples(
    task: int, out: Array, field: Array, weights: Array, table: Array, starts: Array, turns: Array
) -> None:
    row, indices = part(task, starts)
    s, u, w = out[row], field[row], weights[row]
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        x = b @ load(adjoint(c))
        closed = a @ x
        z = _normalised_inner(d, closed)
        f = weight_of(z, w)
        if p[4]:
            accumulate(s[p[0]], x @ adjoint(d) * f, p[4] == FIRST)
            prefetch(u[q[1] & CELL])
            accumulate(s[p[3]], adjoint(closed * f), p[7] == FIRST)
            prefetch(u[q[2] & CELL])
        y = adjoint(d) @ a * f
        if p[5]:
            accumulate(s[p[1]], load(adjoint(c)) @ y, p[5] == FIRST)
            prefetch(s[q[1] & CELL])
        if p[6]:
            accumulate(s[p[2]], adjoint(y @ b), p[6] == FIRST)
            prefetch(s[q[2] & CELL])


@Kernel
def staples_gradients(
    task: int, out: Array, gradient: Array, field: Array, table: Array, turns: Array
) -> None:
    row, indices = chunk(task, len(table), CHUNK)
    sums, g, u = out[task], gradient[row], field[row]
    for index in indices:
        p = table[index]
        a, b, c, d = u[p[0]], across(u, p[1], turns), across(u, p[2], turns), u[p[3]]
        x, y = b @ load(adjoint(c)), adjoint(d) @ a
        closed = a @ x
        z = _normalised_inner(d, closed)
        along = inner(g[p[0]], x @ adjoint(d)) + inner(across(g, p[1], turns), load(adjoint(c)) @ y)
        df = along + inner(adjoint(g[p[3]]), closed) + inner(adjoint(across(g, p[2], turns)), y @ b)
        add_in_double(sums[0], real_product(df, z * 0 + 1))
        add_in_double(sums[1], real_product(df, z))
        add_in_double(sums[2], real_product(df, conj(z)))
        add_in_double(sums[3], real_product(df, z * z))
        add_in_double(sums[4], real_product(df, z * conj(z)))
        add_in_double(sums[5], real_product(df, conj(z * z)))


@Kernel
def quadratic(task: int, out: Array, field: Array, weights: Array) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        m, w = field[row, link], weights[row]
        z = normalised_trace(m)
        store(out[row, link], (m * w[0] + (z * w[1] + conj(z) * w[2])) @ m)


@Kernel
def quadratic_gradients(task: int, out: Array, gradient: Array, field: Array) -> None:
    row, links = chunk(task, field.shape[1], CHUNK)
    for link in links:
        m, sums = field[row, link], out[task]
        z, overlap = normalised_trace(m), inner(gradient[row, link], m)
        add_in_double(sums[0], dot(gradient[row, link], m @ m))
        add_in_double(sums[1], real_product(overlap, z))
        add_in_double(sums[2], real_product(overlap, conj(z)))


@by_target
def weighting(out: Array, field: Array, weights: Array, tiling: Tiling) -> Call:
    return staples.bind(*tables.by_plaquettes(tiling, out, field, weights))


class WeightedStaples(Operation):
    """Differentiable in the weights (B, 6) alone."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, weights: Tensor, tiling: Tiling) -> Tensor:
        remember(ctx, u, batch=len(weights), tiling=tiling)
        out = empty(u)
        run([weighting(rows(out), rows(u), to_lanes(weights, u.shape[-1]), tiling)])
        return out

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        (u,), table = ctx.saved_tensors, tables.plaquettes(ctx.tiling)
        sums, operands = Sums(u, len(u) * tasks_in(u, len(table)), 6), (rows(gradient), rows(u), table)
        staples_gradients(len(sums.cells), sums.cells, *operands, turns(ctx.tiling))
        return None, sums.totals(ctx.batch), None


class Quadratic(Operation):
    """Differentiable in the weights (B, 3) alone."""

    @staticmethod
    def forward(ctx: Any, m: Tensor, weights: Tensor) -> Tensor:
        remember(ctx, m, batch=len(weights))
        return by_links(quadratic, m, rows(m), to_lanes(weights, m.shape[-1]))

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        (m,) = ctx.saved_tensors
        sums = Sums(m, tasks_of(m), 3)
        quadratic_gradients(len(sums.cells), sums.cells, rows(gradient), rows(m))
        return None, sums.totals(ctx.batch)

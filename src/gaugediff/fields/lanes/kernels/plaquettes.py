"""Kernels that walk over plaquettes. Those that write staples are called through `tables.by_plaquettes`."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import (
    accumulate_product,
    add_in_double,
    add_product,
    dot,
    plus_product,
    prefetch,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.tracing import adjoint
from gaugediff.fields.lanes.kernels.basic import adjoint_field
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.layout import heap, tables
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tables import FIRST
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, part
from gaugediff.fields.lanes.layout.tiling import CELL, Tiling


@Kernel
def total(task: int, out: Array, field: Array, table: Array, turns: Array) -> None:
    row, indices = chunk(task, len(table), CHUNK)
    u = field[row]
    for index in indices:
        p = table[index]
        a, b, c, d = u[p[0]], across(u, p[1], turns), across(u, p[2], turns), u[p[3]]
        add_in_double(out[task], dot(d @ c, a @ b))


@Kernel
def staples(task: int, out: Array, field: Array, table: Array, starts: Array, turns: Array) -> None:
    """By plaquette, since its four staples share two corners: six products instead of eight."""
    row, indices = part(task, starts)
    s, u = out[row], field[row]
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        if p[4]:
            x = b @ adjoint(c)
            accumulate_product(s[p[0]], x, adjoint(d), p[4] == FIRST)
            prefetch(u[q[1] & CELL])
            accumulate_product(s[p[3]], adjoint(x), adjoint(a), p[7] == FIRST)
            prefetch(u[q[2] & CELL])
        if p[5] or p[6]:
            y = adjoint(d) @ a
            if p[5]:
                accumulate_product(s[p[1]], adjoint(c), y, p[5] == FIRST)
                prefetch(s[q[1] & CELL])
            if p[6]:
                accumulate_product(s[p[2]], adjoint(b), adjoint(y), p[6] == FIRST)
                prefetch(s[q[2] & CELL])


@Kernel
def staples_backward(
    task: int, out: Array, field: Array, direction: Array, table: Array, starts: Array, turns: Array
) -> None:
    """Adds the gradient for the links to `out`; `direction` is the adjoint of the gradient for the staples.

    Staples are first derivatives of the plaquette sum, whose second derivatives are symmetric. So the
    gradient is the adjoint of the change of the staples when the links move along `direction`.
    """
    row, indices = part(task, starts)
    g, u, h = out[row], field[row], direction[row]
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        da, db = across(h, p[0], turns), across(h, p[1], turns)
        dc, dd = across(h, p[2], turns), across(h, p[3], turns)
        if p[4]:
            x = b @ adjoint(c)
            add_product(g[p[0]], dd, adjoint(x))
            prefetch(u[q[1] & CELL])
            add_product(g[p[3]], da, x)
            prefetch(u[q[2] & CELL])
            dx = plus_product(db @ adjoint(c), b, adjoint(dc))
            add_product(g[p[0]], d, adjoint(dx))
            prefetch(h[q[1] & CELL])
            add_product(g[p[3]], a, dx)
            prefetch(h[q[2] & CELL])
        if p[5] or p[6]:
            y = adjoint(d) @ a
            if p[5]:
                add_product(g[p[1]], adjoint(y), dc)
                prefetch(g[q[1] & CELL])
            if p[6]:
                add_product(g[p[2]], y, db)
                prefetch(g[q[2] & CELL])
            dy = plus_product(adjoint(dd) @ a, adjoint(d), da)
            if p[5]:
                add_product(g[p[1]], adjoint(dy), c)
            if p[6]:
                add_product(g[p[2]], dy, b)


class Staples(Operation):
    @staticmethod
    def forward(ctx: Any, v: Tensor, tiling: Tiling) -> Tensor:
        remember(ctx, v, tiling=tiling)
        out = heap.empty(*v.shape)
        staples(*tables.by_plaquettes(tiling, rows(out), rows(v)))
        return out

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        v, out = rows(ctx.saved_tensors[0]), heap.empty(*gradient.shape).zero_()
        staples_backward(*tables.by_plaquettes(ctx.tiling, rows(out), v, rows(adjoint_field(gradient))))
        return out, None

"""Kernels that walk over plaquettes."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import (
    accumulate_product,
    add_in_double,
    add_products,
    store_product,
    store_products,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.scratch import spare_cell
from gaugediff.fields.lanes.compiler.threads import Call, run
from gaugediff.fields.lanes.compiler.tracing import adjoint, ahead, formula
from gaugediff.fields.lanes.compiler.values import Matrix, Real, product_entries
from gaugediff.fields.lanes.kernels.basic import adjoint_field
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import empty
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tables import FIRST
from gaugediff.fields.lanes.layout.targets import by_target
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, part
from gaugediff.fields.lanes.layout.tiling import CELL, Tiling


@formula
def _overlap(m: Cell, a: Matrix, b: Matrix) -> Real:
    """Re Tr m^† a b, without room for the product."""
    sums = [m.once[0, 0].re.constant(0)] * 2
    for index, z in product_entries(a, b):
        sums = [total + x * y for total, x, y in zip(sums, z.parts(), m.once[index].parts(), strict=True)]
    return sums[0] + sums[1]


@Kernel
def total(task: int, out: Array, field: Array, table: Array, turns: Array) -> None:
    row, indices = chunk(task, len(table), CHUNK)
    u, x = field[row], spare_cell(field)
    for index in indices:
        p = table[index]
        a, b, c, d = u[p[0]], across(u, p[1], turns), across(u, p[2], turns), u[p[3]]
        store_product(x, d, c)
        add_in_double(out[task], _overlap(x, a, b))


@Kernel
def staples(
    task: int, out: Array, field: Array, channels: int, table: Array, starts: Array, turns: Array
) -> None:
    """By plaquette, since its four staples share two corners: six products instead of eight."""
    row, indices = part(task, starts)
    own = divmod(row, channels)
    s, u, x = out[own], field[own], spare_cell(field)
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        if p[4]:
            store_product(x, b, adjoint(c))
            accumulate_product(s[p[0]], x, adjoint(d), p[4] == FIRST, ahead(u[q[1] & CELL]))
            accumulate_product(s[p[3]], adjoint(x), adjoint(a), p[7] == FIRST, ahead(u[q[2] & CELL]))
        if p[5] or p[6]:
            store_product(x, adjoint(d), a)
            if p[5]:
                accumulate_product(s[p[1]], adjoint(c), x, p[5] == FIRST, ahead(s[q[1] & CELL]))
            if p[6]:
                accumulate_product(s[p[2]], adjoint(b), adjoint(x), p[6] == FIRST, ahead(s[q[2] & CELL]))


@Kernel
def staples_backward(
    task: int,
    out: Array,
    field: Array,
    direction: Array,
    channels: int,
    table: Array,
    starts: Array,
    turns: Array,
) -> None:
    """Adds the gradient for the links to `out`; `direction` is the adjoint of the gradient for the staples.

    Staples are first derivatives of the plaquette sum, whose second derivatives are symmetric. So the
    gradient is the adjoint of the change of the staples when the links move along `direction`.
    """
    row, indices = part(task, starts)
    own = divmod(row, channels)
    g, u, h, x, dx = out[own], field[own], direction[own], spare_cell(field), spare_cell(field)
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        da, db = across(h, p[0], turns), across(h, p[1], turns)
        dc, dd = across(h, p[2], turns), across(h, p[3], turns)
        if p[4]:
            store_product(x, b, adjoint(c), ahead(u[q[1] & CELL]))
            store_products(dx, db, adjoint(c), b, adjoint(dc), ahead(u[q[2] & CELL]))
            add_products(g[p[0]], dd, adjoint(x), d, adjoint(dx), ahead(h[q[1] & CELL]))
            add_products(g[p[3]], da, x, a, dx, ahead(h[q[2] & CELL]))
        if p[5] or p[6]:
            store_product(x, adjoint(d), a, ahead(g[q[1] & CELL]))
            store_products(dx, adjoint(dd), a, adjoint(d), da, ahead(g[q[2] & CELL]))
            if p[5]:
                add_products(g[p[1]], adjoint(x), dc, adjoint(dx), c)
            if p[6]:
                add_products(g[p[2]], x, db, dx, b)


@by_target
def summing(out: Array, field: Array, channels: int, tiling: Tiling) -> Call:
    """The `staples` of the first `channels` of fields of cells (blocks, channels, links)."""
    return staples.bind(*tables.by_plaquettes(tiling, out, field, channels, channels=channels))


@by_target
def adding_gradient(out: Array, field: Array, direction: Array, channels: int, tiling: Tiling) -> Call:
    """The same for `staples_backward`."""
    return staples_backward.bind(
        *tables.by_plaquettes(tiling, out, field, direction, channels, channels=channels)
    )


class Staples(Operation):
    @staticmethod
    def forward(ctx: Any, v: Tensor, tiling: Tiling) -> Tensor:
        remember(ctx, v, tiling=tiling)
        out = empty(v)
        run([summing(cells(out), cells(v), v.shape[1], tiling)])
        return out

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        out = empty(gradient).zero_()
        field, direction = cells(*ctx.saved_tensors), cells(adjoint_field(gradient))
        run([adding_gradient(cells(out), field, direction, out.shape[1], ctx.tiling)])
        return out, None

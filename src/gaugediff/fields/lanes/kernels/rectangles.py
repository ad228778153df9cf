"""The staples of an action with rectangles. `physics.improved.improved_staples` states the formula.

A rectangle is a plaquette with one link replaced by the detour around the plaquette beyond it. So the result
is the change of the plaquettes' staples when each link moves along its detour. A staple has three links, so
c0 / 3 of the link itself in that move adds the plaquettes. The kernels take one plane at a time.
"""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import (
    add_products,
    add_to,
    load,
    plus_product,
    store_product,
    store_products,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.scratch import spare_cell
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import Matrix, Real, product_entries
from gaugediff.fields.lanes.kernels.basic import adjoint_field
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.kernels.plaquettes import adding_gradient
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout import tiling as tiles
from gaugediff.fields.lanes.layout.arrays import empty, rows
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, part, tasks_in, tasks_of


@formula
def _store_detour(out: Cell, a: Matrix, b: Matrix, link: Matrix, weight: Real) -> None:
    out.store_entries((ij, z + link[ij] * weight) for ij, z in product_entries(a, b))


@Kernel
def detours(
    task: int, out: Array, field: Array, table: Array, turns: Array, plane: int, c0: float, c1: float
) -> None:
    row, sites = chunk(task, out.shape[2], CHUNK)
    u, planes = field[row], len(table) // out.shape[2]
    for site in sites:
        p = table[site * planes + plane]
        a, b, c, d = u[p[0]], across(u, p[1], turns), across(u, p[2], turns), u[p[3]]
        x = b @ adjoint(c) * c1
        _store_detour(out[row, 0, site], d, adjoint(x), a, c0 / 3)
        _store_detour(out[row, 3, site], a, x, d, c0 / 3)
        y = adjoint(d) @ a * c1
        _store_detour(out[row, 1, site], adjoint(y), c, b, c0 / 3)
        _store_detour(out[row, 2, site], y, b, c, c0 / 3)


@Kernel
def add_staples(
    task: int, out: Array, field: Array, detours: Array, table: Array, starts: Array, turns: Array
) -> None:
    row, indices = part(task, starts)
    s, u, h, x, dx = out[row], field[row], detours[row], spare_cell(field), spare_cell(field)
    for index in indices:
        p = table[index]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        da, db = across(h[2], p[8], turns), across(h[3], p[9], turns)
        dc, dd = across(h[0], p[10], turns), across(h[1], p[11], turns)
        if p[4]:
            store_product(x, b, adjoint(c))
            store_products(dx, db, adjoint(c), b, adjoint(dc))
            add_products(s[p[0]], x, adjoint(dd), dx, adjoint(d))
            add_products(s[p[3]], adjoint(x), adjoint(da), adjoint(dx), adjoint(a))
        store_product(x, adjoint(d), a)
        store_products(dx, adjoint(dd), a, adjoint(d), da)
        if p[5]:
            add_products(s[p[1]], adjoint(dc), x, adjoint(c), dx)
        if p[6]:
            add_products(s[p[2]], adjoint(db), adjoint(x), adjoint(b), adjoint(dx))


@Kernel
def add_gradient(
    task: int, out: Array, field: Array, direction: Array, paths: Array, turns: Array, weight: float
) -> None:
    """As `plaquettes.staples_backward`, by the product rule along each of the `tables.rectangles`."""
    row, links = chunk(task, out.shape[1], CHUNK)
    u, h = field[row], direction[row]
    for link in links:
        for path in paths[link]:
            product, change = load(u[0]), load(u[0])
            for place, step in enumerate(path):
                a, da = across(u, max(step, ~step), turns), across(h, max(step, ~step), turns)
                factor, moved = (load(a), load(da)) if step >= 0 else (load(adjoint(a)), load(adjoint(da)))
                change = plus_product(change @ factor, product, moved) if place else moved
                product = product @ factor if place else factor
            add_to(out[row, link], adjoint(change) * weight)


class ImprovedStaples(Operation):
    @staticmethod
    def forward(ctx: Any, v: Tensor, c0: float, c1: float, tiling: tiles.Tiling) -> Tensor:
        remember(ctx, v, settings=(c0, c1, tiling))
        out, u, sites = empty(v).zero_(), rows(v), tiling.tile.sites
        moves, calls = cells(empty(v, len(u), 4, sites, *v.shape[-2:])), []
        table, turns = tables.plaquettes(tiling), tiles.turns(tiling)
        for plane in range(len(table) // sites):
            calls += [
                detours.bind(len(u) * tasks_in(v, sites), moves, u, table, turns, plane, c0, c1),
                add_staples.bind(*tables.by_plaquettes(tiling, rows(out), u, moves, plane=plane)),
            ]
        run(calls, len(u))
        return out

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (v,), (c0, c1, tiling), direction = ctx.saved_tensors, ctx.settings, adjoint_field(gradient)
        out = empty(v).zero_()
        if c0:
            run([adding_gradient(cells(out), cells(v), cells(direction * c0), v.shape[1], tiling)])
        walk = tables.rectangles(tiling), tiles.turns(tiling)
        add_gradient(tasks_of(v), rows(out), rows(v), rows(direction), *walk, c1)
        return out, None, None, None

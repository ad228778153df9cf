"""The staples of an action with rectangles. `physics.improved.improved_staples` states the formula.

A rectangle is a plaquette with one link replaced by the detour around the plaquette beyond it. So the result
is the change of the plaquettes' staples when each link moves along its detour. A staple has three links, so
c0 / 3 of the link itself in that move adds the plaquettes. The kernels take one plane at a time.
"""

from gaugediff.fields.lanes.compiler.formulas import add_product, plus_product
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import Matrix, Real, product_entries
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, part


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
    s, u, h = out[row], field[row], detours[row]
    for index in indices:
        p = table[index]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        da, db = across(h[2], p[8], turns), across(h[3], p[9], turns)
        dc, dd = across(h[0], p[10], turns), across(h[1], p[11], turns)
        if p[4]:
            x = b @ adjoint(c)
            add_product(s[p[0]], x, adjoint(dd))
            add_product(s[p[3]], adjoint(x), adjoint(da))
            dx = plus_product(db @ adjoint(c), b, adjoint(dc))
            add_product(s[p[0]], dx, adjoint(d))
            add_product(s[p[3]], adjoint(dx), adjoint(a))
        y = adjoint(d) @ a
        if p[5]:
            add_product(s[p[1]], adjoint(dc), y)
        if p[6]:
            add_product(s[p[2]], adjoint(db), adjoint(y))
        dy = plus_product(adjoint(dd) @ a, adjoint(d), da)
        if p[5]:
            add_product(s[p[1]], adjoint(c), dy)
        if p[6]:
            add_product(s[p[2]], adjoint(b), adjoint(dy))

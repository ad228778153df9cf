"""Kernels of the basic field operations. A task is one row: one channel of one block of configurations."""

from typing import Any

from llvmlite import ir

from gaugediff.fields.lanes import formulas
from gaugediff.fields.lanes.formulas import add_in_double, add_to, adjoint, algebra, dot, exp, store
from gaugediff.fields.lanes.launch import kernel
from gaugediff.fields.lanes.tracing import formula
from gaugediff.fields.lanes.values import Cell, Matrix

Array = Any


@kernel
def pack(block: int, out: Array, plain: Array, pad: bool) -> None:
    """(B, entries) -> (blocks, entries, lanes). Spare lanes repeat the last configuration, or hold zero."""
    batch, width = len(plain), out.shape[2]
    for start in range(0, out.shape[1], 64):
        for lane in range(width):
            index = block * width + lane
            source, target = plain[min(index, batch - 1), start : start + 64], out[block, start : start + 64]
            for entry in range(len(source)):
                target[entry, lane] = source[entry] if pad or index < batch else 0


@kernel
def unpack(block: int, out: Array, packed: Array) -> None:
    width = packed.shape[2]
    for start in range(0, out.shape[1], 64):
        for lane in range(min(width, len(out) - block * width)):
            source, target = packed[block, start : start + 64], out[block * width + lane, start : start + 64]
            for entry in range(len(target)):
                target[entry] = source[entry, lane]


@kernel
def product(row: int, out: Array, a: Array, b: Array, adjoint_left: bool, adjoint_right: bool) -> None:
    for link in range(out.shape[1]):
        left = adjoint(a[row, link]) if adjoint_left else formulas.load(a[row, link])
        right = adjoint(b[row, link]) if adjoint_right else formulas.load(b[row, link])
        store(out[row, link], left @ right)


@kernel
def project_algebra(row: int, out: Array, m: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], algebra(m[row, link]))


@kernel
def project_group(row: int, out: Array, m: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.project_group(m[row, link]))


@kernel
def orthonormalise(row: int, out: Array, m: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.orthonormalise(m[row, link]))


@kernel
def gaussian(row: int, out: Array, state: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.gaussian(state[row], out[row, link]))


@kernel
def haar(row: int, out: Array, state: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], formulas.haar(state[row], out[row, link]))


@kernel
def move(row: int, out: Array, u: Array, a: Array, factor: Array) -> None:
    for link in range(out.shape[1]):
        store(out[row, link], exp(a[row, link] * factor[row]) @ u[row, link])


@kernel
def kick(row: int, staples: Array, u: Array, p: Array, factor: Array, add: bool) -> None:
    """Overwrites the staples with p + factor algebra(U S)."""
    for link in range(u.shape[1]):
        change = algebra(u[row, link] @ staples[row, link]) * factor[row]
        store(staples[row, link], algebra(p[row, link]) + change if add else change)


@kernel
def inner(row: int, out: Array, a: Array, b: Array) -> None:
    for link in range(a.shape[1]):
        add_in_double(out[row], dot(a[row, link], b[row, link]))


@kernel
def plaquette_sum(row: int, out: Array, field: Array, plaquettes: Array) -> None:
    u = field[row]
    for p in plaquettes:
        add_in_double(out[row], dot(u[p[3]] @ u[p[2]], u[p[0]] @ u[p[1]]))


@formula
def _accumulate(cell: Cell, term: Matrix, first: ir.Value) -> None:
    cell.accumulate(term, first)


@kernel
def staples(row: int, out: Array, field: Array, plaquettes: Array) -> None:
    """By plaquette, since its four staples share two corners: six products instead of eight."""
    s, u = out[row], field[row]
    for p in plaquettes:
        a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
        x = b @ adjoint(c)
        _accumulate(s[p[0]], x @ adjoint(d), p[4] != 0)
        _accumulate(s[p[3]], adjoint(a @ x), p[7] != 0)
        y = adjoint(d) @ a
        _accumulate(s[p[1]], adjoint(c) @ y, p[5] != 0)
        _accumulate(s[p[2]], adjoint(y @ b), p[6] != 0)


@kernel
def staples_backward(row: int, out: Array, field: Array, direction: Array, plaquettes: Array) -> None:
    """Adds the gradient for the links to `out`; `direction` is the adjoint of the gradient for the staples.

    Staples are first derivatives of the plaquette sum, whose second derivatives are symmetric. So the
    gradient is the adjoint of the change of the staples when the links move along `direction`.
    """
    g, u, h = out[row], field[row], direction[row]
    for p in plaquettes:
        a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
        da, db, dc, dd = h[p[0]], h[p[1]], h[p[2]], h[p[3]]
        x = b @ adjoint(c)
        add_to(g[p[0]], dd @ adjoint(x))
        add_to(g[p[3]], da @ x)
        dx = db @ adjoint(c) + b @ adjoint(dc)
        add_to(g[p[0]], d @ adjoint(dx))
        add_to(g[p[3]], a @ dx)
        y = adjoint(d) @ a
        add_to(g[p[1]], adjoint(y) @ dc)
        add_to(g[p[2]], y @ db)
        dy = adjoint(dd) @ a + adjoint(d) @ da
        add_to(g[p[1]], adjoint(dy) @ c)
        add_to(g[p[2]], dy @ b)

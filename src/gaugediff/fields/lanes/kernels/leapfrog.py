"""A leapfrog step for Wilson's action, which never forms a staple. The links must be unitary.

A plaquette's force on a link is the algebra part of its loop from either end of the link. Two opposite
corners thus serve all four links, and the sum at a link's far end is carried back once. The two sums have N^2
real numbers each, and share one cell.
"""

from gaugediff.fields.lanes.compiler.formulas import prefetch, store, store_product
from gaugediff.fields.lanes.compiler.groups import (
    above_diagonal,
    from_upper,
    group_product_entries,
    store_exp,
    store_group_product,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.scratch import spare_cell
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import (
    Complex,
    Matrix,
    Phase,
    Real,
    colours,
    product_entries,
    row_of,
    row_times,
)
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, part
from gaugediff.fields.lanes.layout.tiling import CELL

_NEAR, _FAR = range(2)


def _places(n: int, end: int, i: int, j: int) -> range:
    """In a cell of sums: those of the entry i < j, or of the imaginary part of a diagonal one."""
    first = end * n * n + (i if i == j else n + 2 * above_diagonal(n).index((i, j)))
    return range(first, first + 1 + (i < j))


@formula
def _add_corner(near: Cell, far: Cell, x: Matrix, y: Matrix) -> None:
    """Adds the loop x y less its adjoint to one sum of each cell."""
    n, loop = x.n, {}
    for (i, j), z in product_entries(x, y):
        loop[i, j] = z
        if i >= j:
            parts = [z.im * 2] if i == j else (loop[j, i] - z.conj()).parts()
            for cell, end in ((near, _NEAR), (far, _FAR)):
                for place, number in zip(_places(n, end, j, i), parts, strict=True):
                    cell.write(place, (cell.real(place) + number).vector)


@Kernel
def add_loops(
    task: int, sums: Array, field: Array, phase: Phase, table: Array, starts: Array, turns: Array
) -> None:
    """Called through `tables.by_plaquettes`. What belongs to another part goes to a spare cell."""
    row, indices = part(task, starts)
    f, u, x, y, other = sums[row], field[row], spare_cell(field), spare_cell(field), spare_cell(field)
    _clear(other)
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        store_group_product(y, adjoint(d), a, phase)
        prefetch(u[q[1] & CELL])
        store_group_product(x, b, adjoint(c), phase)
        prefetch(u[q[2] & CELL])
        _add_corner(f[p[1]] if p[5] else other, f[p[0]] if p[4] else other, x, y)
        prefetch(f[q[1] & CELL])
        _add_corner(f[p[2]] if p[6] else other, f[p[3]] if p[7] else other, adjoint(x), adjoint(y))
        prefetch(f[q[2] & CELL])


@formula
def _clear(cell: Cell) -> None:
    for index in range(cell.size):
        cell.write(index, cell.pointer.type.pointee(None))


def _sum_at(sums: Cell, end: int) -> Matrix:
    n = colours(sums.size)

    def entry(i: int, j: int) -> Complex:
        parts = [sums.real(place) for place in _places(n, end, min(i, j), max(i, j))]
        if i == j:
            return Complex(parts[0].constant(0), *parts)
        return Complex(*parts) if i < j else -Complex(*parts).conj()

    return Matrix(n, entry, in_memory=True)


@formula
def _kick(p: Cell, u: Matrix, sums: Cell, factor: Real, phase: Phase) -> None:
    """p += factor (near + U far U^†) / 2, on and above the diagonal. U keeps the trace, which saves a row."""
    n, half, near, far = u.n, factor * 0.5, _sum_at(sums, _NEAR), _sum_at(sums, _FAR)
    heights = []
    for i in range(n - 1):
        first, *rest = row_times(row_times(row_of(u, i), far), u.H, row_of(near, i), i)
        heights.append(first.im)
        for j, force in enumerate(rest, i + 1):
            p.put(i * n + j, p.once[i, j] + force * half)
    trace = (near.trace() + far.trace()).im
    heights.append(trace - sum(heights, half.constant(0)))
    for i, height in enumerate(heights):
        force = height - trace / n if phase is None else height
        p.write(2 * (i * n + i) + 1, (p.once[i, i].im + force * half).vector)


@formula
def _store_step(out: Cell, p: Cell, step: Real, phase: Phase) -> None:
    """Steps are short, so a short series will do."""
    store_exp(out, from_upper(p.once) * step, phase, 0.7, 8)


@formula
def _multiply(u: Cell, e: Matrix, phase: Phase) -> None:
    """By columns, each of which is read before it is written."""
    u.store_entries(((j, i), z) for (i, j), z in group_product_entries(u.value.T, e.T, phase))


@Kernel
def begin(
    task: int, field: Array, momenta: Array, sums: Array, u: Array, p: Array, drift: Array, phase: Phase
) -> None:
    """The first half step, from `u` and `p` into the arrays that the other kernels work on."""
    row, links = chunk(task, field.shape[1], CHUNK)
    for link in links:
        store(momenta[row, link], p[row, link])
        _store_step(sums[row, link], p[row, link], drift[row], phase)
    for link in links:
        store_product(field[row, link], sums[row, link], u[row, link])
        _clear(sums[row, link])


@Kernel
def kick_and_move(
    task: int, field: Array, momenta: Array, sums: Array, kick: Array, drift: Array, last: bool, phase: Phase
) -> None:
    """In place. It clears the sums for the next step. Only the `last` writes momenta below the diagonal."""
    row, links = chunk(task, field.shape[1], CHUNK)
    u, p, f = field[row], momenta[row], sums[row]
    # Three short loops, so that the CPU overlaps the links' chains of dependent instructions.
    for link in links:
        _kick(p[link], u[link], f[link], kick[row], phase)
    for link in links:
        _store_step(f[link], p[link], drift[row], phase)
    for link in links:
        _multiply(u[link], f[link], phase)
        _clear(f[link])
    if last:
        for link in links:
            store(p[link], from_upper(p[link]))

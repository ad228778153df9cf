"""A leapfrog step for Wilson's action, which never forms a staple. The links must be unitary.

A plaquette's force on a link is the algebra part of its loop from either end of the link. Two opposite
corners thus serve all four links, and the sum at a link's far end is carried back once. The two sums have N^2
real numbers each, and share one cell. During a trajectory, a momentum likewise fills only half of its cell.
"""

from itertools import combinations_with_replacement

from gaugediff.fields.lanes.compiler.formulas import clear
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
from gaugediff.fields.lanes.compiler.tracing import adjoint, ahead, formula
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
    clear(other)
    for index in indices:
        p, q = table[index], table[min(index + 1, len(table) - 1)]
        a, b = across(u, p[0], turns), across(u, p[1], turns)
        c, d = across(u, p[2], turns), across(u, p[3], turns)
        store_group_product(y, adjoint(d), a, phase, ahead(u[q[1] & CELL]))
        store_group_product(x, b, adjoint(c), phase, ahead(u[q[2] & CELL]))
        fa, fb = f[p[0]] if p[4] else other, f[p[1]] if p[5] else other
        fc, fd = f[p[2]] if p[6] else other, f[p[3]] if p[7] else other
        _add_corner(fb, fa, x, y, ahead(f[q[1] & CELL]))
        _add_corner(fc, fd, adjoint(x), adjoint(y), ahead(f[q[2] & CELL]))


def _half(cell: Cell, end: int = _NEAR) -> Matrix:
    """The algebra element in one half of a cell."""
    n = colours(cell.size)

    def entry(i: int, j: int) -> Complex:
        parts = [cell.real(place) for place in _places(n, end, min(i, j), max(i, j))]
        if i == j:
            return Complex(parts[0].constant(0), *parts)
        return Complex(*parts) if i < j else -Complex(*parts).conj()

    return Matrix(n, entry, in_memory=True)


def _put(cell: Cell, i: int, j: int, z: Complex) -> None:
    """Into the first half."""
    for place, number in zip(_places(colours(cell.size), _NEAR, i, j), z.parts()[i == j :], strict=True):
        cell.write(place, number.vector)


@formula
def _fold(out: Cell, p: Matrix) -> None:
    whole = from_upper(p)  # all of it is read first, since it may be in that cell
    for i, j in combinations_with_replacement(range(p.n), 2):
        _put(out, i, j, whole[i, j])


@formula
def _unfold(p: Cell) -> None:
    p.store(from_upper(_half(p)))


@formula
def _kick(p: Cell, u: Matrix, sums: Cell, factor: Real, phase: Phase) -> None:
    """p += factor (near + U far U^†) / 2. U keeps the trace, which saves the last row."""
    n, half, near, far = u.n, factor * 0.5, _half(sums, _NEAR), _half(sums, _FAR)
    heights = []
    for i in range(n - 1):
        first, *rest = row_times(row_times(row_of(u, i), far), u.H, row_of(near, i), i)
        heights.append(first.im)
        for j, force in enumerate(rest, i + 1):
            _put(p, i, j, _half(p)[i, j] + force * half)
    trace = (near.trace() + far.trace()).im
    heights.append(trace - sum(heights, zero := half.constant(0)))
    for i, height in enumerate(heights):
        force = Complex(zero, height - trace / n if phase is None else height)
        _put(p, i, i, _half(p)[i, i] + force * half)


@formula
def _store_step(out: Cell, p: Cell, step: Real, phase: Phase) -> None:
    """Steps are short, so a short series will do."""
    store_exp(out, from_upper(_half(p)) * step, phase, 0.7, 8)


@formula
def _store_moved(out: Cell, e: Matrix, u: Matrix, phase: Phase) -> None:
    """By columns, each of which is read before it is written."""
    out.store_entries(((j, i), z) for (i, j), z in group_product_entries(u.T, e.T, phase))


@Kernel
def begin(
    task: int, field: Array, momenta: Array, sums: Array, u: Array, p: Array, drift: Array, phase: Phase
) -> None:
    """The first half step, from `u` and `p` into the arrays that the other kernels work on."""
    (row, links), e = chunk(task, field.shape[1], CHUNK), spare_cell(field)
    for link in links:
        _fold(momenta[row, link], p[row, link])
        _store_step(e, momenta[row, link], drift[row], phase)
        clear(sums[row, link])
        next_u, next_sums = ahead(u[row, link + 1]), ahead(sums[row, link + 1])
        _store_moved(field[row, link], e, u[row, link], phase, next_u, next_sums)


@Kernel
def kick_and_move(
    task: int, field: Array, momenta: Array, sums: Array, kick: Array, drift: Array, last: bool, phase: Phase
) -> None:
    """In place. It clears the sums for the next step, and the `last` makes the momenta whole matrices."""
    row, links = chunk(task, field.shape[1], CHUNK)
    u, p, f, e = field[row], momenta[row], sums[row], spare_cell(field)
    for link in links:
        _kick(p[link], u[link], f[link], kick[row], phase, ahead(f[link + 1]))
        _store_step(e, p[link], drift[row], phase)
        _store_moved(u[link], e, u[link], phase, ahead(u[link + 1]), ahead(p[link + 1]))
        clear(f[link])
        if last:
            _unfold(p[link])

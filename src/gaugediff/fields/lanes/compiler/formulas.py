"""What kernels do with cells and matrices: loads, stores, products and traces."""

from llvmlite import ir

# The page on kernels names this module for all formulas.
from gaugediff.fields.lanes.compiler.groups import (  # noqa: F401
    algebra,
    determinant,
    exp,
    gaussian,
    haar,
    orthonormalise,
    project_group,
)
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import (
    Complex,
    Matrix,
    Real,
    product,
    product_entries,
    row_of,
    row_times,
    where,
)


@formula
def store(cell: Cell, value: Matrix) -> None:
    cell.store(value)


@formula
def clear(cell: Cell) -> None:
    for index in range(cell.size):
        cell.write(index, cell.pointer.type.pointee(None))


@formula
def prefetch(cell: Cell) -> None:
    """All at once. `tracing.ahead` spreads it over a formula's work."""
    for line in cell.lines:
        cell.prefetch(line)


@formula
def add_to(cell: Cell, term: Matrix) -> None:
    cell.store(cell.value + term)


@formula
def accumulate(cell: Cell, term: Matrix, first: ir.Value) -> None:
    cell.accumulate(term, first)


def _held(m: Matrix) -> Matrix:
    """A right factor is read for every row. The registers that a row leaves free keep its first entries."""
    if not m.in_memory:
        return m
    kept = {(0, 0): m[0, 0]}
    registers = 32 if kept[0, 0].re.vector.type.count == 16 else 16  # only AVX-512 has 16 lanes
    kept |= {divmod(k, m.n): m[divmod(k, m.n)] for k in range(1, min(m.n**2, registers // 2 - 2 - m.n))}
    return Matrix(m.n, lambda i, j: kept[i, j] if (i, j) in kept else m[i, j], in_memory=True)


@formula
def store_product(cell: Cell, a: Matrix, b: Matrix) -> None:
    """Unlike `store(cell, a @ b)` it needs few registers, but the cell may not be a factor."""
    cell.store_entries(product_entries(a, _held(b)))


@formula
def accumulate_product(cell: Cell, a: Matrix, b: Matrix, first: ir.Value) -> None:
    cell.store_entries(product_entries(a, _held(b), cell.or_zeros(first).value))


def _two_products(cell: Cell, a: Matrix, b: Matrix, c: Matrix, d: Matrix, add: bool) -> None:
    b = _held(b)
    for i in range(a.n):
        start = row_of(cell.value, i) if add else ()
        cell.store_row(i, row_times(row_of(c, i), d, row_times(row_of(a, i), b, start)))


@formula
def store_products(cell: Cell, a: Matrix, b: Matrix, c: Matrix, d: Matrix) -> None:
    """a b + c d."""
    _two_products(cell, a, b, c, d, add=False)


@formula
def add_products(cell: Cell, a: Matrix, b: Matrix, c: Matrix, d: Matrix) -> None:
    _two_products(cell, a, b, c, d, add=True)


@formula
def plus_product(start: Matrix, a: Matrix, b: Matrix) -> Matrix:
    return product(a, b, start)


@formula
def add_in_double(cell: Cell, term: Real) -> None:
    total = cell.read(0)
    cell.write(0, cell.builder.fadd(total, cell.builder.fpext(term.vector, total.type)))


@formula
def load(value: Matrix) -> Matrix:
    """Into registers. A variable that is set in several places needs this, to have one type.

    Loading one factor of a product changes the order of its sums, and so the last bits.
    """
    return value


@formula
def conj(z: Complex) -> Complex:
    return z.conj()


@formula
def inner(a: Matrix, b: Matrix) -> Complex:
    """Tr a^† b."""
    return a.inner(b)


@formula
def normalised_trace(m: Matrix) -> Complex:
    return m.trace() * (1 / m.n)


@formula
def real_product(a: Complex, b: Complex) -> Real:
    return (a * b).re


@formula
def choose(keep: Real, a: Matrix, b: Matrix) -> Matrix:
    return where(keep > 0, a, b)


@formula
def dot(a: Matrix, b: Matrix) -> Real:
    """Re Tr a^† b."""
    return a.inner(b).re


@formula
def add_staples(
    total: Cell, first: ir.Value, a: Matrix, b: Matrix, c: Matrix, d: Matrix, e: Matrix, f: Matrix
) -> None:
    """One plane's two staples of a link; see `lattice.staples_by_link`."""
    start = total.or_zeros(first).value
    for i in range(a.n):
        total.store_row(i, row_times(row_times(row_of(a, i), b.H), c.H, row_of(start, i)))
    for i in range(a.n):
        total.store_row(i, row_times(row_times(row_of(d.H, i), e.H), f, row_of(total.value, i)))

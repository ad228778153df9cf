"""U(1), U(2), SU(2) and SU(3) on lanes: the algebra, the exponential, projections and noise."""

import math

from llvmlite import ir

from gaugediff.fields.lanes.compiler.elementary import complex_normal, on_circle, unit_circle
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.tracing import Like, formula
from gaugediff.fields.lanes.compiler.values import (
    Complex,
    Matrix,
    Phase,
    Real,
    product,
    product_entries,
    repeat_while,
    row_of,
    row_times,
    sum_of_products,
    where,
)


@formula
def store(cell: Cell, value: Matrix) -> None:
    cell.store(value)


@formula
def prefetch(cell: Cell) -> None:
    cell.prefetch()


@formula
def add_to(cell: Cell, term: Matrix) -> None:
    cell.store(cell.value + term)


@formula
def accumulate(cell: Cell, term: Matrix, first: ir.Value) -> None:
    cell.accumulate(term, first)


@formula
def store_product(cell: Cell, a: Matrix, b: Matrix) -> None:
    """Unlike `store(cell, a @ b)` it needs few registers, but the cell may not be a factor."""
    cell.store_entries(product_entries(a, b))


@formula
def add_product(cell: Cell, a: Matrix, b: Matrix) -> None:
    cell.store_entries(product_entries(a, b, cell.value))


@formula
def accumulate_product(cell: Cell, a: Matrix, b: Matrix, first: ir.Value) -> None:
    cell.store_entries(product_entries(a, b, cell.or_zeros(first).value))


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


def _anti_hermitian(n: int, upper: dict[tuple[int, int], Complex], diagonal: list[Real]) -> Matrix:
    zero = diagonal[0].constant(0)

    def entry(i: int, j: int) -> Complex:
        return Complex(zero, diagonal[i]) if i == j else upper[i, j] if i < j else -upper[j, i].conj()

    return Matrix.of(n, entry)


def _above_diagonal(n: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(n) for j in range(i + 1, n)]


@formula
def algebra(m: Matrix, phase: Phase) -> Matrix:
    """The anti-Hermitian part, for SU(N) without its trace."""
    mean = m.trace().im / m.n if phase is None else 0.0
    upper = {(i, j): (m[i, j] - m[j, i].conj()) * 0.5 for i, j in _above_diagonal(m.n)}
    return _anti_hermitian(m.n, upper, [m[i, i].im - mean for i in range(m.n)])


@formula
def gaussian(like: Matrix, state: Cell, phase: Phase) -> Like:
    """xi_a T_a with standard normal xi_a."""
    upper = {pair: complex_normal(state) for pair in _above_diagonal(like.n)}
    z = complex_normal(state)
    if phase is not None:
        return _anti_hermitian(like.n, upper, [part * math.sqrt(2) for part in z.parts()[: like.n]])
    third = z.im / math.sqrt(3)
    diagonal = [z.re, -z.re] if like.n == 2 else [third + z.re, third - z.re, third * -2]
    return _anti_hermitian(like.n, upper, diagonal)


def _cofactors(m: Matrix) -> Matrix:
    if m.n == 1:
        return m * 0 + 1
    if m.n == 2:
        return Matrix.of(2, lambda i, j: m[1 - i, 1 - j] if i == j else -m[1 - i, 1 - j])

    def entry(i: int, j: int) -> Complex:
        p, q, r, s = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
        return (m[p, r] * m[q, s]).add_product(-m[p, s], m[q, r])

    return Matrix.of(3, entry)


def determinant(m: Matrix) -> Complex:
    cofactors = _cofactors(m)
    return sum_of_products([(m[0, j], cofactors[0, j]) for j in range(m.n)])


def _exp_near_zero(a: Matrix, norm2: Real) -> Matrix:
    """Taylor's series to order 13, reduced by Cayley-Hamilton. Good to 1e-8 for |a| <= 2."""
    zero, half = norm2.constant(0), norm2 * 0.5
    weights = [1 / math.factorial(k) for k in range(14)]
    if a.n == 2:  # a^2 = -half
        even, odd = zero, zero
        for k in range(12, -1, -2):
            even, odd = weights[k] - half * even, weights[k + 1] - half * odd
        return a * odd + even
    # a^3 = det - half a, with an imaginary determinant. The series is f0 + f1 a + f2 a^2.
    square = {
        (i, j): sum_of_products([(a[i, k], a[k, j]) for k in range(3)]) for i in range(3) for j in range(i, 3)
    }
    a2 = Matrix.of(
        3,
        lambda i, j: (
            Complex(square[i, i].re, zero) if i == j else square[i, j] if i < j else square[j, i].conj()
        ),
    )
    det = a.H.inner(a2).im / 3
    f0, f1, f2 = (Complex(zero.constant(weight), zero) for weight in weights[-3:])
    for weight in reversed(weights[:-3]):
        f0, f1, f2 = Complex(weight - det * f2.im, det * f2.re), f0 - f2 * half, f1
    return Matrix.of(3, lambda i, j: (f1 * a[i, j]).add_product(f2, a2[i, j])) + f0


@formula
def exp(a: Matrix, phase: Phase) -> Matrix:
    """The exponential of an algebra element. Lanes with a large one halve it first and square afterwards."""
    if phase is not None:
        centre = unit_circle(a.trace().im / a.n)
        return Matrix.of(1, lambda *_: centre) if a.n == 1 else exp(algebra(a, None), None) * centre
    a = _anti_hermitian(
        a.n, {pair: a[pair] for pair in _above_diagonal(a.n)}, [a[i, i].im for i in range(a.n)]
    )
    norm2 = a.inner(a).re

    def too_large(scale: Real) -> ir.Value:
        return norm2 * (scale * scale) > 4  # for an infinite norm this ends in NaN, which is false

    (scale,) = repeat_while(too_large, lambda scale: [scale * 0.5], norm2.constant(1))
    near = _exp_near_zero(a * scale, norm2 * (scale * scale))
    return repeat_while(lambda scale, _: -scale > -1, lambda scale, e: [scale * 2, e @ e], scale, near)[1]


@formula
def orthonormalise(m: Matrix, phase: Phase) -> Matrix:
    """Gram-Schmidt on the rows. For SU(N) the last is fixed by det = 1."""
    rows: list[list[Complex]] = []
    for i in range(m.n - (phase is None)):
        row = [m[i, j] for j in range(m.n)]
        for earlier in rows + rows:  # a second pass removes the rounding left by nearly parallel rows
            overlap = sum_of_products([(x.conj(), y) for x, y in zip(earlier, row, strict=True)])
            row = [y.add_product(-overlap, x) for x, y in zip(earlier, row, strict=True)]
        inverse = 1 / sum((x.norm2() for x in row[1:]), row[0].norm2()).sqrt()
        rows.append([x * inverse for x in row])
    cofactors = _cofactors(Matrix(m.n, lambda i, j: rows[i % len(rows)][j]))
    return Matrix.of(m.n, lambda i, j: rows[i][j] if i < len(rows) else cofactors[i, j].conj())


@formula
def haar(like: Matrix, state: Cell, phase: Phase) -> Like:
    if like.n == 1:  # a Gaussian may round to zero
        return Matrix.of(1, lambda *_: on_circle(state))
    rows = [[complex_normal(state) for _ in range(like.n)] for _ in range(like.n - (phase is None))]
    return orthonormalise(Matrix(like.n, lambda i, j: rows[i][j]), phase)


def _phase(z: Complex) -> Complex:
    return z * (1 / z.norm2().sqrt())


@formula
def project_group(m: Matrix, phase: Phase) -> Matrix:
    """The polar factor by Newton's iteration; for SU(N), over the principal N-th root of its determinant."""
    if m.n == 1:
        return orthonormalise(m, phase)

    def newton(_: Real, x: Matrix) -> list[Real | Matrix]:
        cofactors, det = _cofactors(x), determinant(x)
        inverse_adjoint = Matrix(x.n, lambda i, j: cofactors[i, j].conj()) * (det * (1 / det.norm2()))
        change = (inverse_adjoint - x) * 0.5
        return [change.inner(change).re, x + change]

    unitary = repeat_while(lambda change, _: change > 1e-8, newton, m[0, 0].re.constant(1), m)[1]
    if phase is not None:
        return unitary
    det = determinant(unitary)
    root = _phase(det + 1.000001)  # near the square root, and defined at det = -1
    if m.n == 3:
        root = _phase(root + 1)
    for _ in range(4):
        miss = (det * math.prod([root] * (m.n - 1), start=root).conj()).im / m.n
        root = _phase(root * Complex(miss.constant(1), miss))
    return unitary * root.conj()

"""The kernel of a layer. `networks.operations.layer` states the formula.

Weights are (blocks, outputs, kinds, inputs). Fields may have more channels and links than are used.
"""

from llvmlite import ir

from gaugediff.fields.lanes.compiler.formulas import prefetch, store
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell, Cells
from gaugediff.fields.lanes.compiler.scratch import spare_cell, spare_cells, spare_numbers
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import (
    Complex,
    Matrix,
    Real,
    Row,
    product_entries,
    row_of,
    row_times,
)
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunk


def zeros(like: Cell, count: int) -> Row:
    zero = Real(like.builder, like.pointer.type.pointee(None))
    return [Complex(zero, zero)] * count


def scaled(row: Row, factor: Real | Complex) -> list[Complex]:
    return [z * factor for z in row]


def mixed(weights: Cells, matrices: Cells, i: int, start: Row, adjoint: bool = False) -> Row:
    """start + row i of the weighted sum."""
    return weights.sum(
        lambda k: scaled(row_of(matrices[k].H if adjoint else matrices[k], i), weights[k]), start
    )


@formula
def store_trace(out: Cell, a: Matrix, b: Matrix) -> None:
    """Tr(a b) / N."""
    out.store(a.H.inner(b) * (1 / a.n))


@formula
def tau_of(w3: Cells, w4: Cells, traces: Cells) -> Complex:
    """The sum of w3 T - w4 conj(T). The map is symmetric, so it also carries gradients back."""

    def term(k: ir.Value) -> Row:
        first, second, trace = w3[k], w4[k], traces[k]
        return [Complex((first - second) * trace.re, (first + second) * trace.im)]

    return w3.sum(term, zeros(traces.at(traces.count.type(0)), 1))[0]


@formula
def store_scaled(out: Cell, m: Cell, factor: Real) -> None:
    out.stream(Matrix(m.value.n, lambda i, j: m.once[i, j] * factor))


@formula
def _store_mean(out: Cell, v: Cells, share: Real) -> None:
    def summed(i: int) -> Row:
        return v.sum(lambda k: row_of(v[k], i), zeros(out, n))

    for i in range(n := out.value.n):
        out.store_row(i, scaled(summed(i), share))


@formula
def _add_mixture(out: Cell, weights: Cells, matrices: Cells) -> None:
    for i in range(out.value.n):
        out.store_row(i, mixed(weights, matrices, i, row_of(out.value, i)))


@formula
def _store_staples(first: Cell, second: Cell, w1: Cells, w2: Cells, s: Cells, tau: Complex) -> None:
    """s_1^† and -(1 + tau)^2 s_2."""
    start, square = zeros(first, first.value.n), -(tau + 1) * (tau + 1)
    for i in range(len(start)):
        first.store_row(i, mixed(w1, s, i, start, adjoint=True))
        second.store_row(i, scaled(mixed(w2, s, i, start), square))


@formula
def _times_base(m: Cell, b: Matrix, diagonal: Complex) -> None:
    """m b + diagonal, in place."""
    for i in range(b.n):
        m.store_row(
            i, [z + diagonal if i == j else z for j, z in enumerate(row_times(row_of(m.value, i), b))]
        )


@formula
def _complete(out: Cell, square: Cell, b: Matrix, m: Matrix) -> None:
    """Adds b m, and stores the squared norm of the sum."""
    rows = [b[0, 0].re.constant(0)] * b.n
    for (i, j), z in product_entries(b, m, out.value):
        out.put(i * b.n + j, z)
        rows[j] = rows[j] + z.re * z.re + z.im * z.im
    square.store(sum(rows[1:], rows[0]))


@formula
def _to_factor(square: Cell, n: Real) -> None:
    square.store((n / (square.value + 1e-24)).sqrt())


@Kernel
def mix(task: int, out: Array, factors: Array, v: Array, s: Array, base: Array, w: Array, n: int) -> None:
    """With four kinds of weights, the base is the mean input, and is written to `base` unless it is empty.

    `out` may be the staples `s`.
    """
    block, links = chunk(task, factors.shape[2], LAYER_CHUNK)
    inputs, outputs, residual, wb = w.shape[3], w.shape[1], w.shape[2] == 5, w[block]
    t, tau = spare_numbers(v, inputs), spare_numbers(v, outputs)
    m, x, mean = spare_cells(v, outputs), spare_cells(v, outputs), spare_cell(v)
    # Each step has its own loop, so that the CPU finds work that does not wait for the last result.
    for link in links:
        b, vs, ss = base[block, link] if base.size else mean, v[block, :inputs, link], s[block, :, link]
        factor, ahead = factors[block, :, link], min(link + 1, links.stop - 1)
        if not residual:
            _store_mean(b, vs, 1 / inputs)
        for i in range(inputs):
            store_trace(t[i], b, ss[i])
            prefetch(v[block, i, ahead])
            prefetch(s[block, i, ahead])
        for o in range(outputs):
            store(tau[o], tau_of(wb[o, 2], wb[o, 3], t))
        for o in range(outputs):
            _store_staples(x[o], m[o], wb[o, 0], wb[o, 1], ss, tau[o])
        for o in range(outputs if residual else 0):
            _add_mixture(x[o], wb[o, 4], vs)
        for o in range(outputs):
            _times_base(m[o], b, tau[o] + (1 - residual))
            prefetch(out[block, o, ahead])
        for o in range(outputs):
            _complete(x[o], factor[o], b, m[o])
        for o in range(outputs):
            _to_factor(factor[o], n)
        for o in range(outputs):
            store_scaled(out[block, o, link], x[o], factor[o])

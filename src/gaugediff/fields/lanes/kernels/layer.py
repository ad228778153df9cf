"""The kernel of a layer. `networks.operations.layer` states the formula.

Weights are (blocks, outputs, kinds, inputs). Fields may have more channels and links than are used.
"""

from collections.abc import Sequence

from llvmlite import ir

from gaugediff.fields.lanes.compiler.formulas import store
from gaugediff.fields.lanes.compiler.launch import Array, Fixed, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell, Cells
from gaugediff.fields.lanes.compiler.scratch import release, shaped, spare_cell, spare_cells, spare_numbers
from gaugediff.fields.lanes.compiler.tracing import ahead, formula
from gaugediff.fields.lanes.compiler.values import (
    Complex,
    Matrix,
    Real,
    Row,
    row_of,
    row_times,
)
from gaugediff.fields.lanes.layout.targets import WARPS, by_target
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunk


@by_target
def counts(w: Array, n: int, backward: bool) -> Sequence[int]:
    """Outputs, kinds and inputs. Common layers get kernels of their own, which are a tenth faster."""
    outputs, kinds, inputs = w.shape[1:]
    if n == 3 and {outputs, inputs} <= {1, 2, 4}:
        return Fixed(outputs) if backward else outputs, Fixed(kinds), Fixed(inputs)
    return outputs, kinds, inputs


@WARPS.replaces(counts)
def _counts_for_warps(w: Array, n: int, backward: bool) -> Sequence[int]:
    """They are the lengths of a thread's scratch arrays."""
    return tuple(map(Fixed, w.shape[1:]))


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
def store_mixture(out: Cell, weights: Cells, matrices: Cells) -> None:
    for i in range(n := out.value.n):
        out.store_row(i, mixed(weights, matrices, i, zeros(out, n)))


@formula
def _store_right(m: Cell, w2: Cells, s: Cells, b: Matrix, tau: Complex, own: Real) -> None:
    """own + tau - (1 + tau)^2 s_2 b, which is what the base multiplies."""
    square = -(tau + 1) * (tau + 1)
    for i in range(b.n):
        row = row_times(scaled(mixed(w2, s, i, zeros(m, b.n)), square), b)
        m.store_row(i, [z + (tau + own) if i == j else z for j, z in enumerate(row)])


@formula
def _store_sum(x: Cell, factor: Cell, w1: Cells, s: Cells, w5: Cells, v: Cells, b: Matrix, m: Matrix) -> None:
    """X = s_1^† + the mixture of the inputs + b m, and the factor that normalises it."""
    parts = zeros(x, 1)[0].parts()
    for i in range(b.n):
        start = mixed(w5, v, i, mixed(w1, s, i, zeros(x, b.n), adjoint=True))
        x.store_row(i, row := row_times(row_of(b, i), m, start))
        for z in row:
            parts = [total + part * part for total, part in zip(parts, z.parts(), strict=True)]
    factor.store((b.n / (parts[0] + parts[1] + 1e-24)).sqrt())


@formula
def _store_inverse(out: Cell, count: Real) -> None:
    out.store(1 / count)


@Kernel
def mix(
    task: int,
    out: Array,
    factors: Array,
    v: Array,
    s: Array,
    base: Array,
    w: Array,
    outputs: int,
    kinds: int,
    inputs: int,
) -> None:
    """With four kinds of weights, the base is the mean input, and is written to `base` unless it is empty.

    `out` may be the staples `s`.
    """
    block, links = chunk(task, factors.shape[2], LAYER_CHUNK)
    residual = kinds == 5
    wb, vb, sb = shaped(w[block], (outputs, kinds, inputs)), v[block], s[block]
    t, tau, shares = spare_numbers(v, inputs), spare_numbers(v, outputs), spare_cells(w, inputs)
    m, x, mean = spare_cells(v, outputs), spare_cells(v, outputs), spare_cell(v)
    for i in range(inputs):
        _store_inverse(shares[i], inputs)
    # Each step has its own loop, so that the CPU finds work that does not wait for the last result.
    for link in links:
        b, vs, ss = base[block, link] if base.size else mean, vb[:, link], sb[:, link]
        factor = factors[block, :, link]
        if not residual:
            store_mixture(b, shares, vs)
        for i in range(inputs):
            store_trace(t[i], b, ss[i])
        for o in range(outputs):
            store(tau[o], tau_of(wb[o, 2], wb[o, 3], t))
        for o in range(outputs):
            next_v, next_out = ahead(vb[min(o, inputs - 1), link + 1]), ahead(out[block, o, link + 1])
            _store_right(m[o], wb[o, 1], ss, b, tau[o], 1 - residual, next_v, next_out)
        for o in range(outputs):
            w5, next_s = wb[o, kinds - 1, : inputs * residual], ahead(sb[min(o, inputs - 1), link + 1])
            _store_sum(x[o], factor[o], wb[o, 0], ss, w5, vs, b, m[o], next_s)
        for o in range(outputs):
            store_scaled(out[block, o, link], x[o], factor[o])
    release((t, tau, shares, m, x))

"""The kernels of a layer and of its backward pass. `networks.operations.layer` states the formula.

Weights are (blocks, outputs, kinds, inputs). Fields may have more channels and links than are used.
"""

from llvmlite import ir

from gaugediff.fields.lanes.compiler.formulas import (
    add_to,
    conj,
    dot,
    inner,
    load,
    prefetch,
    store,
    store_product,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell, Cells
from gaugediff.fields.lanes.compiler.scratch import spare_cell, spare_cells, spare_numbers
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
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


def _zeros(like: Cell, count: int) -> Row:
    zero = Real(like.builder, like.pointer.type.pointee(None))
    return [Complex(zero, zero)] * count


def _scaled(row: Row, factor: Real | Complex) -> list[Complex]:
    return [z * factor for z in row]


@formula
def _store_trace(out: Cell, a: Matrix, b: Matrix) -> None:
    """Tr(a b) / N."""
    out.store(a.H.inner(b) * (1 / a.n))


@formula
def _tau(w3: Cells, w4: Cells, traces: Cells) -> Complex:
    """The sum of w3 T - w4 conj(T). The map is symmetric, so it also carries gradients back."""

    def term(k: ir.Value) -> Row:
        return [Complex((w3[k] - w4[k]) * traces[k].re, (w3[k] + w4[k]) * traces[k].im)]

    return w3.sum(term, _zeros(traces.at(traces.count.type(0)), 1))[0]


def _mixed(weights: Cells, matrices: Cells, i: int, start: Row, adjoint: bool = False) -> Row:
    """start + row i of the weighted sum."""
    return weights.sum(
        lambda k: _scaled(row_of(matrices[k].H if adjoint else matrices[k], i), weights[k]), start
    )


@formula
def _store_mixture(out: Cell, weights: Cells, matrices: Cells) -> None:
    for i in range(n := out.value.n):
        out.store_row(i, _mixed(weights, matrices, i, _zeros(out, n)))


@formula
def _add_mixture(out: Cell, weights: Cells, matrices: Cells) -> None:
    for i in range(out.value.n):
        out.store_row(i, _mixed(weights, matrices, i, row_of(out.value, i)))


@formula
def _store_staples(first: Cell, second: Cell, w1: Cells, w2: Cells, s: Cells, tau: Complex) -> None:
    """s_1^† and -(1 + tau)^2 s_2."""
    zeros, square = _zeros(first, first.value.n), -(tau + 1) * (tau + 1)
    for i in range(len(zeros)):
        first.store_row(i, _mixed(w1, s, i, zeros, adjoint=True))
        second.store_row(i, _scaled(_mixed(w2, s, i, zeros), square))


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


@formula
def _store_scaled(out: Cell, m: Matrix, z: Complex | Real) -> None:
    out.stream(Matrix(m.n, lambda i, j: m[i, j] * z))


@Kernel
def mix(task: int, out: Array, factors: Array, v: Array, s: Array, base: Array, w: Array, n: int) -> None:
    """With four kinds of weights, the base is the mean input, and is written to `base` unless it is empty."""
    block, links = chunk(task, factors.shape[2], LAYER_CHUNK)
    inputs, outputs, residual, wb = w.shape[3], w.shape[1], w.shape[2] == 5, w[block]
    t, tau, m, mean = (
        spare_numbers(v, inputs),
        spare_numbers(v, outputs),
        spare_cells(v, outputs),
        spare_cell(v),
    )
    # Each step has its own loop, so that the CPU finds work that does not wait for the last result.
    for link in links:
        b, vs, ss = base[block, link] if base.size else mean, v[block, :, link], s[block, :, link]
        x, factor, ahead = out[block, :, link], factors[block, :, link], min(link + 1, links.stop - 1)
        if not residual:
            total = load(vs[0])
            for i in range(1, inputs):
                total = total + vs[i]
            store(b, total * (1 / inputs))
        for i in range(inputs):
            _store_trace(t[i], b, ss[i])
            prefetch(v[block, i, ahead])
            prefetch(s[block, i, ahead])
        for o in range(outputs):
            store(tau[o], _tau(wb[o, 2], wb[o, 3], t))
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
            _store_scaled(x[o], x[o], factor[o])


@formula
def _add_scaled(out: Cell, m: Matrix, z: Complex) -> None:
    out.stream(Matrix(m.n, lambda i, j: out.value[i, j].add_product(m[i, j], z)))


@formula
def _store_tangent(out: Cell, g: Matrix, y: Matrix, factor: Real) -> None:
    """The gradient before the normalisation that gave y."""
    along = y.inner(g).re * (1 / y.n)
    out.stream(Matrix(y.n, lambda i, j: (g[i, j] - y[i, j] * along) * factor))


@formula
def _add_tau_gradients(dw3: Cell, dw4: Cell, trace: Complex, dtau: Complex) -> None:
    dw3.store(dw3.value + (trace.conj() * dtau).re)
    dw4.store(dw4.value - (trace * dtau).re)


@formula
def _add_base_gradient(
    db: Cell, dx: Matrix, right: Matrix, b: Matrix, s2: Matrix, z: Complex, own: Complex
) -> None:
    """Adds own dx + z (dx b^† s2^† + s2^† b^† dx), where `right` is dx b^†."""
    for i in range(b.n):
        row = row_times(row_of(right, i), s2.H, row_times(row_times(row_of(s2.H, i), b.H), dx))
        db.store_row(
            i, [db.value[i, j].add_product(z, x).add_product(own, dx[i, j]) for j, x in enumerate(row)]
        )


@formula
def _store_direction(out: Cell, b: Matrix, z: Complex, w1: Cells, dx: Cells, w2: Cells, ds2: Cells) -> None:
    for i in range(b.n):
        out.store_row(i, _mixed(w2, ds2, i, _mixed(w1, dx, i, _scaled(row_of(b, i), z)), adjoint=True))


@Kernel
def mix_backward(
    task: int,
    dv: Array,
    direction: Array,
    dbase: Array,
    dw: Array,
    dout: Array,
    out: Array,
    factors: Array,
    v: Array,
    s: Array,
    base: Array,
    w: Array,
    n: int,
    for_inputs: bool,
    for_base: bool,
) -> None:
    """Writes the gradients that do not pass through the staples, and in `direction` the adjoint of theirs.

    It adds to `dw` and `dbase`.
    """
    block, links = chunk(task, factors.shape[2], LAYER_CHUNK)
    inputs, outputs, residual, wb, dwb = w.shape[3], w.shape[1], w.shape[2] == 5, w[block], dw[task]
    t, dtau, dx, ds2 = (
        spare_numbers(v, inputs),
        spare_numbers(v, outputs),
        spare_cells(v, outputs),
        spare_cells(v, outputs),
    )
    db, s2, right = spare_cell(v), spare_cell(v), spare_cell(v)
    for link in links:
        b, vs, ss = base[block, link], v[block, :, link], s[block, :, link]
        ahead = min(link + 1, links.stop - 1)
        for i in range(inputs):
            _store_trace(t[i], b, ss[i])
        store(db, b * 0)
        prefetch(base[block, ahead])
        for o in range(outputs):
            prefetch(out[block, o, ahead])
            prefetch(dout[block, o, ahead])
            _store_tangent(dx[o], dout[block, o, link], out[block, o, link], factors[block, o, link])
            tau = _tau(wb[o, 2], wb[o, 3], t)
            scale = conj(tau + 1)
            square = scale * scale * -1
            _store_mixture(s2, wb[o, 1], ss)
            store_product(right, dx[o], adjoint(b))
            store_product(ds2[o], adjoint(b), right)
            store(dtau[o], inner(b, dx[o]) - 2 * scale * inner(s2, ds2[o]))
            _store_scaled(ds2[o], ds2[o], square)
            if for_base:
                _add_base_gradient(db, dx[o], right, b, s2, square, conj(tau) if residual else scale)
        for i in range(inputs):
            prefetch(s[block, i, ahead])
            prefetch(direction[block, i, ahead])
            prefetch(dv[block, i, ahead])
            for o in range(outputs):
                add_to(dwb[o, 0, i], dot(adjoint(ss[i]), dx[o]))
                add_to(dwb[o, 1, i], dot(ss[i], ds2[o]))
                _add_tau_gradients(dwb[o, 2, i], dwb[o, 3, i], t[i], dtau[o])
            for o in range(outputs if residual else 0):
                add_to(dwb[o, 4, i], dot(vs[i], dx[o]))
            dtrace = _tau(wb[:, 2, i], wb[:, 3, i], dtau) * (1 / n)
            if for_base:
                _add_scaled(db, adjoint(ss[i]), dtrace)
            if for_inputs:
                _store_direction(
                    direction[block, i, link], b, conj(dtrace), wb[:, 0, i], dx, wb[:, 1, i], ds2
                )
        if for_base and residual:
            add_to(dbase[block, link], db)
        for i in range(inputs if for_inputs else 0):
            if residual:
                _store_mixture(dv[block, i, link], wb[:, 4, i], dx)
            else:
                _store_scaled(dv[block, i, link], db, 1 / inputs)

"""The kernels of a layer and of its backward pass. `networks.operations.layer` states the formula."""

from functools import partial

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
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, Real, Row, row_of, row_times
from gaugediff.fields.lanes.layout.neighbours import link_staples
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunk
from gaugediff.fields.lanes.layout.tiling import CELL


def _adjoint_row(m: Matrix, i: int) -> Row:
    return row_of(m.H, i)


@formula
def _trace_of_product(a: Matrix, b: Matrix) -> Complex:
    return a.H.inner(b)


@formula
def _tau(w3: Real, w4: Real, trace: Complex) -> Complex:
    """w3 T - w4 conj(T). The map is symmetric, so it also carries gradients back."""
    return Complex((w3 - w4) * trace.re, (w3 + w4) * trace.im)


@formula
def _add_tau_gradients(dw3: Cell, dw4: Cell, trace: Complex, dtau: Complex) -> None:
    dw3.store(dw3.value + (trace.conj() * dtau).re)
    dw4.store(dw4.value - (trace * dtau).re)


@formula
def _store_mixture(out: Cell, weights: Cells, matrices: Cells) -> None:
    n, zero = out.value.n, Real(out.builder, out.pointer.type.pointee(None))
    for i in range(n):
        out.store_row(i, weights.weigh(matrices, partial(row_of, i=i), [Complex(zero, zero)] * n))


@formula
def _store_output(
    out: Cell,
    factor: Cell,
    b: Matrix,
    s2: Matrix,
    tau: Complex,
    own: Real,
    w1: Cells,
    s: Cells,
    w5: Cells,
    v: Cells,
) -> None:
    """X = (own + tau) b - (1 + tau)^2 b s2 b + s_1^† + w5 v, and the factor that normalises it."""
    square, norms = -(tau + 1) * (tau + 1), []
    for i in range(b.n):
        left = [
            z * square + (tau + own) if j == i else z * square
            for j, z in enumerate(row_times(row_of(b, i), s2))
        ]
        row = w5.weigh(v, partial(row_of, i=i), w1.weigh(s, partial(_adjoint_row, i=i), row_times(left, b)))
        out.store_row(i, row)
        norms.append(sum((z.norm2() for z in row[1:]), row[0].norm2()))
    factor.store((b.n / sum(norms, own.constant(1e-24))).sqrt())


@formula
def _store_scaled(out: Cell, m: Matrix, z: Complex | Real) -> None:
    out.stream(Matrix(m.n, lambda i, j: m[i, j] * z))


@formula
def _add_scaled(out: Cell, m: Matrix, z: Complex) -> None:
    out.stream(Matrix(m.n, lambda i, j: out.value[i, j].add_product(m[i, j], z)))


@formula
def _store_tangent(out: Cell, g: Matrix, y: Matrix, factor: Real) -> None:
    """The gradient before the normalisation that gave y."""
    along = y.inner(g).re * (1 / y.n)
    out.stream(Matrix(y.n, lambda i, j: (g[i, j] - y[i, j] * along) * factor))


@formula
def _add_base_gradient(
    db: Cell, dx: Matrix, right: Matrix, b: Matrix, s2: Matrix, z: Complex, own: Complex
) -> None:
    """Adds own dx + z (dx b^† s2^† + s2^† b^† dx), where `right` is dx b^†."""
    for i in range(b.n):
        row = row_times(row_of(right, i), s2.H, row_times(row_times(_adjoint_row(s2, i), b.H), dx))
        db.store_row(
            i, [db.value[i, j].add_product(z, x).add_product(own, dx[i, j]) for j, x in enumerate(row)]
        )


@formula
def _store_direction(out: Cell, b: Matrix, z: Complex, w1: Cells, dx: Cells, w2: Cells, ds2: Cells) -> None:
    for i in range(b.n):
        row = w1.weigh(dx, partial(row_of, i=i), [entry * z for entry in row_of(b, i)])
        out.store_row(i, w2.weigh(ds2, partial(_adjoint_row, i=i), row))


@Kernel
def mix(
    task: int,
    out: Array,
    factors: Array,
    v: Array,
    s: Array,
    base: Array,
    w: Array,
    traces: Array,
    mixtures: Array,
    table: Array,
    turns: Array,
    n: int,
) -> None:
    """Weights are (blocks, outputs, kinds, inputs); with four kinds, `base` is set to the mean input.

    With a `table`, the staples are made here. An `s` or `base` with one entry per task is scratch space.
    """
    inputs, links, residual = v.shape[1], v.shape[2], w.shape[2] == 5
    block, own = chunk(task, links, LAYER_CHUNK)
    t, s2, spot = traces[task], mixtures[task], own.start // LAYER_CHUNK
    for link in own:
        b, vs = base[block, link if base.shape[1] == links else spot], v[block, :, link]
        ss, ahead = s[block, :, spot if len(table) else link], min(link + 1, links - 1)
        for i in range(inputs):
            if len(table):
                prefetch(v[block, i, table[ahead, 0, 0] & CELL])
                link_staples(ss[i], v[block, i], table[link], turns)
            else:
                prefetch(v[block, i, ahead])
                prefetch(s[block, i, ahead])
        if not residual:
            total = load(vs[0])
            for i in range(1, inputs):
                total = total + vs[i]
            store(b, total * (1 / inputs))
        for i in range(inputs):
            store(t[i], _trace_of_product(b, ss[i]) * (1 / n))
        for o in range(out.shape[1]):
            prefetch(out[block, o, ahead])
            wo = w[block, o]
            tau = _tau(wo[2, 0], wo[3, 0], t[0])
            for i in range(1, inputs):
                tau = tau + _tau(wo[2, i], wo[3, i], t[i])
            _store_mixture(s2, wo[1], ss)
            kept = wo[-1, : inputs if residual else 0]
            _store_output(
                out[block, o, link], factors[block, o, link], b, s2, tau, 1 - residual, wo[0], ss, kept, vs
            )
        for o in range(out.shape[1]):  # apart, so that nothing waits for a square root
            _store_scaled(out[block, o, link], out[block, o, link], factors[block, o, link])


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
    numbers: Array,
    matrices: Array,
    n: int,
    for_inputs: bool,
    for_base: bool,
) -> None:
    """Writes the gradients that do not pass through the staples, and in `direction` the adjoint of theirs.

    It adds to `dw` and `dbase`.
    """
    block, links = chunk(task, v.shape[2], LAYER_CHUNK)
    inputs, outputs, residual = v.shape[1], out.shape[1], w.shape[2] == 5
    t, dtau, dx, ds2, db = (
        numbers[task, 0],
        numbers[task, 1],
        matrices[task, 0],
        matrices[task, 1],
        matrices[task, 2, 0],
    )
    wb, dwb = w[block], dw[task]
    s2, right = matrices[task, 2, 1], matrices[task, 2, 2]
    for link in links:
        b, vs, ss = base[block, link], v[block, :, link], s[block, :, link]
        for i in range(inputs):
            store(t[i], _trace_of_product(b, ss[i]) * (1 / n))
        store(db, b * 0)
        ahead = min(link + 1, v.shape[2] - 1)
        prefetch(base[block, ahead])
        for o in range(outputs):
            prefetch(out[block, o, ahead])
            prefetch(dout[block, o, ahead])
            g, y, wo = dout[block, o, link], out[block, o, link], wb[o]
            _store_tangent(dx[o], g, y, factors[block, o, link])
            tau = _tau(wo[2, 0], wo[3, 0], t[0])
            for i in range(1, inputs):
                tau = tau + _tau(wo[2, i], wo[3, i], t[i])
            scale = conj(tau + 1)
            square = scale * scale * -1
            _store_mixture(s2, wo[1], ss)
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
            dtrace = _tau(wb[0, 2, i], wb[0, 3, i], dtau[0])
            for o in range(1, outputs):
                dtrace = dtrace + _tau(wb[o, 2, i], wb[o, 3, i], dtau[o])
            dtrace = dtrace * (1 / n)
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
                store(dv[block, i, link], db * (1 / inputs))

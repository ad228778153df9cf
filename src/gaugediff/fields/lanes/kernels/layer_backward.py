"""The backward pass of `layer.mix`, in the notation of `networks.operations.layer`."""

from itertools import product

from gaugediff.fields.lanes.compiler.formulas import (
    add_to,
    conj,
    dot,
    store,
    store_product,
)
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell, Cells
from gaugediff.fields.lanes.compiler.scratch import (
    read_anew,
    release,
    shaped,
    spare_cell,
    spare_cells,
    spare_numbers,
)
from gaugediff.fields.lanes.compiler.tracing import adjoint, ahead, formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, Real, row_of, row_times, sum_of_products
from gaugediff.fields.lanes.kernels.layer import (
    mixed,
    scaled,
    store_mixture,
    store_scaled,
    store_trace,
    tau_of,
)
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunk


@formula
def _trace(m: Matrix) -> Complex:
    return m.trace()


@formula
def _over_colours(z: Complex, like: Matrix) -> Complex:
    return z * (1 / like.n)


@formula
def _add_scaled(out: Cell, m: Matrix, z: Complex) -> None:
    out.stream(Matrix(m.n, lambda i, j: out.value[i, j].add_product(m[i, j], z)))


@formula
def _store_overlap(out: Cell, a: Cell, b: Cell) -> None:
    """Re Tr a^† b / N, as the real part of `out`."""
    out.write(0, (a.once.inner(b.once).re / a.value.n).vector)


@formula
def _store_tangent(dx: Cell, g: Cell, y: Cell, overlap: Complex, factor: Real) -> None:
    """The gradient before the normalisation that gave y."""
    along = overlap.re * factor
    dx.stream(Matrix(y.value.n, lambda i, j: g.once[i, j] * factor - y.once[i, j] * along))


@formula
def _store_second(ds2: Cell, left: Matrix, b: Matrix, s2: Matrix, z: Complex) -> Complex:
    """Stores z left b^†, and returns Tr s2^† left b^†."""
    traces = []
    for i in range(b.n):
        row = row_times(row_of(left, i), b.H)
        traces.append(sum_of_products([(s2[i, j].conj(), x) for j, x in enumerate(row)]))
        ds2.store_row(i, scaled(row, z))
    return sum(traces[1:], traces[0])


@formula
def _add_base_gradient(
    db: Cell, dx: Matrix, left: Matrix, b: Matrix, s2: Matrix, z: Complex, own: Complex
) -> None:
    """Adds own dx + z (dx b^† s2^† + s2^† left)."""
    for i in range(b.n):
        row = row_times(row_times(row_of(dx, i), b.H), s2.H, row_times(row_of(s2.H, i), left))
        db.store_row(
            i, [db.value[i, j].add_product(z, x).add_product(own, dx[i, j]) for j, x in enumerate(row)]
        )


@formula
def _add_staple_gradients(dw1: Cells, dw2: Cells, s: Matrix, dx: Cells, ds2: Cells) -> None:
    """Re Tr s dx and Re Tr s^† ds2 for each output, with one pass over s for as many as possible."""
    for outputs in dw1.runs(s.n):
        cells = [dw.at(o) for o in outputs for dw in (dw1, dw2)]
        others = [m for o in outputs for m in (dx[o].H, ds2[o])]
        # Eight sums at a time keep the CPU busy, so a short list has one for each real and imaginary part.
        sums = [[cell.value, *[cell.value.constant(0)] * (len(cells) < 8)] for cell in cells]
        for index in product(range(s.n), range(s.n)):
            z = s[index]
            for parts, other in zip(sums, others, strict=True):
                parts[0] += z.re * (y := other[index]).re
                parts[-1] += z.im * y.im
        for cell, (first, *rest) in zip(cells, sums, strict=True):
            cell.store(sum(rest, first))


@formula
def _add_tau_gradients(dw3: Cells, dw4: Cells, trace: Complex, dtau: Cells) -> None:
    for outputs in dw3.runs(1):
        for o in outputs:
            dw3.at(o).store(dw3[o] + (trace.conj() * dtau[o]).re)
            dw4.at(o).store(dw4[o] - (trace * dtau[o]).re)


@formula
def _store_direction(out: Cell, b: Matrix, z: Complex, w1: Cells, dx: Cells, w2: Cells, ds2: Cells) -> None:
    for i in range(b.n):
        out.store_row(i, mixed(w2, ds2, i, mixed(w1, dx, i, scaled(row_of(b, i), z)), adjoint=True))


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
    outputs: int,
    kinds: int,
    inputs: int,
    for_inputs: bool,
    for_base: bool,
) -> None:
    """Writes the gradients that do not pass through the staples, and in `direction` the adjoint of theirs.

    It adds to `dw` and `dbase`. `dv` may be `dout`.
    """
    block, links = chunk(task, factors.shape[2], LAYER_CHUNK)
    shape, residual = (outputs, kinds, inputs), kinds == 5
    wb, dwb = shaped(w[block], shape), shaped(dw[task], shape)
    t, overlaps, dtau = spare_numbers(v, inputs), spare_numbers(v, outputs), spare_numbers(v, outputs)
    dx, ds2 = spare_cells(v, outputs), spare_cells(v, outputs)
    db, s2, left = spare_cell(v), spare_cell(v), spare_cell(v)
    for link in links:
        b, vs, ss = base[block, link], v[block, :, link], s[block, :, link]
        g, y = dout[block, :, link], out[block, :, link]
        for i in range(inputs):
            store_trace(t[i], b, ss[i])
        store(db, b * 0)
        for o in range(w.shape[1]):  # if this were unrolled, a GPU would spill
            _store_overlap(overlaps[o], g[o], y[o])
        for o in range(outputs):
            _store_tangent(dx[o], g[o], y[o], overlaps[o], factors[block, o, link])
        for o in range(outputs):
            read_anew(ss)
            tau = tau_of(wb[o, 2], wb[o, 3], t)
            scale = conj(tau + 1)
            square = scale * scale * -1
            store_mixture(s2, wb[o, 1], ss, ahead(s[block, min(o, inputs - 1), link + 1]))
            store_product(left, adjoint(b), dx[o], ahead(out[block, o, link + 1]))
            second = _store_second(ds2[o], left, b, s2, square, ahead(dout[block, o, link + 1]))
            store(dtau[o], _trace(left) - 2 * scale * second)
            if for_base:
                own = conj(tau) if residual else scale
                _add_base_gradient(db, dx[o], left, b, s2, square, own, ahead(base[block, link + 1]))
        for i in range(inputs):
            read_anew(dx)
            read_anew(ds2)
            _add_staple_gradients(dwb[:, 0, i], dwb[:, 1, i], ss[i], dx, ds2)
            _add_tau_gradients(dwb[:, 2, i], dwb[:, 3, i], t[i], dtau)
            for o in range(outputs if residual else 0):
                add_to(dwb[o, 4, i], dot(vs[i], dx[o]))
            dtrace = _over_colours(tau_of(wb[:, 2, i], wb[:, 3, i], dtau), b)
            if for_base:
                _add_scaled(db, adjoint(ss[i]), dtrace)
            if for_inputs:
                h, w1, w2 = direction[block, i], wb[:, 0, i], wb[:, 1, i]
                _store_direction(h[link], b, conj(dtrace), w1, dx, w2, ds2, ahead(h[link + 1]))
        if for_base and residual:
            add_to(dbase[block, link], db)
        for i in range(inputs if for_inputs else 0):
            if residual:
                store_mixture(dv[block, i, link], wb[:, 4, i], dx)
            else:
                store_scaled(dv[block, i, link], db, 1 / inputs)
    release((t, overlaps, dtau, dx, ds2))

"""The kernels of a layer and of its backward pass. `networks.operations.layer` states the formula."""

from gaugediff.fields.lanes.formulas import (
    add_to,
    adjoint,
    conj,
    dot,
    inner,
    load,
    prefetch,
    store,
)
from gaugediff.fields.lanes.kernels import Array
from gaugediff.fields.lanes.launch import Kernel
from gaugediff.fields.lanes.tiling import CELL, link_staples
from gaugediff.fields.lanes.tracing import formula
from gaugediff.fields.lanes.values import Cell, Complex, Matrix, Real

CHUNK = 256  # links per task; fixed, so that rounding does not depend on the number of threads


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
def _store_normalised(out: Cell, factor: Cell, x: Matrix) -> None:
    inverse = (x.n / (x.inner(x).re + 1e-24)).sqrt()
    factor.store(inverse)
    out.store(x * inverse)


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
    table: Array,
    turns: Array,
    n: int,
) -> None:
    """Weights are (blocks, outputs, kinds, inputs); with four kinds, `base` is set to the mean input.

    With a `table`, the staples are made here. An `s` or `base` with one entry per task is scratch space.
    """
    chunks, links = len(traces) // len(v), v.shape[2]
    block, chunk = task // chunks, task % chunks
    inputs, residual, t = v.shape[1], w.shape[2] == 5, traces[task]
    for link in range(chunk * CHUNK, min((chunk + 1) * CHUNK, links)):
        b, vs = base[block, link if base.shape[1] == links else chunk], v[block, :, link]
        ss, ahead = s[block, :, chunk if len(table) else link], min(link + 1, links - 1)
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
            tau, s2 = _tau(wo[2, 0], wo[3, 0], t[0]), wo[1, 0] * ss[0]
            for i in range(1, inputs):
                tau, s2 = tau + _tau(wo[2, i], wo[3, i], t[i]), s2 + wo[1, i] * ss[i]
            scale = tau + 1
            x = (b @ s2 * (scale * scale * -1) + (tau if residual else scale)) @ b
            for i in range(inputs):
                x = x + wo[0, i] * adjoint(ss[i])
            for i in range(inputs if residual else 0):
                x = x + wo[4, i] * vs[i]
            _store_normalised(out[block, o, link], factors[block, o, link], x)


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
    chunks = len(dw) // len(v)
    block, start = task // chunks, task % chunks * CHUNK
    inputs, outputs, residual = v.shape[1], out.shape[1], w.shape[2] == 5
    t, dtau, dx, ds2, db = (
        numbers[task, 0],
        numbers[task, 1],
        matrices[task, 0],
        matrices[task, 1],
        matrices[task, 2, 0],
    )
    wb, dwb = w[block], dw[task]
    s2, left, right = matrices[task, 2, 1], matrices[task, 2, 2], matrices[task, 2, 3]
    for link in range(start, min(start + CHUNK, v.shape[2])):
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
            store(dx[o], (g - y * (dot(y, g) * (1 / n))) * factors[block, o, link])
            tau = _tau(wo[2, 0], wo[3, 0], t[0])
            for i in range(1, inputs):
                tau = tau + _tau(wo[2, i], wo[3, i], t[i])
            scale = conj(tau + 1)
            mixed = wo[1, 0] * ss[0]
            for i in range(1, inputs):
                mixed = mixed + wo[1, i] * ss[i]
            store(s2, mixed * conj(scale))
            # With s2 scaled by 1 + tau, x holds (1 + tau) (b - b s2 b).
            store(right, dx[o] @ adjoint(b))
            both = adjoint(b) @ right
            store(dtau[o], inner(b, dx[o]) - 2 * inner(s2, both))
            store(ds2[o], both * (scale * scale * -1))
            if for_base:
                store(left, adjoint(b) @ dx[o])
                add_to(db, (dx[o] - right @ adjoint(s2) - adjoint(s2) @ left) * scale)
                if residual:
                    store(db, db - dx[o])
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
                add_to(db, adjoint(ss[i]) * dtrace)
            if for_inputs:
                h = b * conj(dtrace)
                for o in range(outputs):
                    h = h + wb[o, 0, i] * dx[o] + wb[o, 1, i] * adjoint(ds2[o])
                store(direction[block, i, link], h)
        if for_base and residual:
            add_to(dbase[block, link], db)
        for i in range(inputs if for_inputs else 0):
            total = wb[0, 4, i] * dx[0] if residual else db * (1 / inputs)
            for o in range(1, outputs if residual else 0):
                total = total + wb[o, 4, i] * dx[o]
            store(dv[block, i, link], total)

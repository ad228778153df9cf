"""`networks.operations.gated_layers` and its backward pass. That function states the formula.

A matrix is held `_split`, so that a weight for its Hermitian part and one for the rest cost one product.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import add_to, load, store
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells, numbers_of
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.compiler.tracing import Like, adjoint, formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, Real
from gaugediff.fields.lanes.kernels import plaquettes
from gaugediff.fields.lanes.kernels.mixing import apart, dot_apart, times_apart
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.layout.arrays import allocate, carve, copied, empty, from_lanes, to_lanes
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, ROW, chunk, tasks_in
from gaugediff.fields.lanes.layout.tiling import Tiling

_ROOT_HALF = math.sqrt(0.5)


@formula
def _split(m: Matrix) -> Matrix:
    """An orthogonal map: the real parts then hold the Hermitian part, and the imaginary ones the rest."""

    def entry(i: int, j: int) -> Complex:
        if i == j:
            return m[i, i]
        a, b = m[min(i, j), max(i, j)], m[max(i, j), min(i, j)]
        return (
            Complex(a.re + b.re, a.im + b.im) if i < j else Complex(a.im - b.im, a.re - b.re)
        ) * _ROOT_HALF

    return Matrix.of(m.n, entry)


@formula
def _join(m: Matrix) -> Matrix:
    """The inverse of `_split`."""

    def entry(i: int, j: int) -> Complex:
        if i == j:
            return m[i, i]
        a, b = m[min(i, j), max(i, j)], m[max(i, j), min(i, j)]
        return (
            Complex(a.re + b.im, a.im + b.re) if i < j else Complex(a.re - b.im, a.im - b.re)
        ) * _ROOT_HALF

    return Matrix.of(m.n, entry)


def _pair(cell: Cell, index: int) -> Complex:
    return Complex(*(Real(cell.builder, cell.read(2 * index + k)) for k in (0, 1)))


@formula
def _weighted(m: Matrix, w: Cell, first: Any) -> Like:
    """A cell holds pairs of weights: for x and y, and for N > 1 for their traces. `first` is None for y."""
    place = int(first is None)
    result = times_apart(m, _pair(w, place))
    return result if m.n == 1 else result + apart(m.trace(), _pair(w, place + 2)) * (1 / m.n)


@formula
def _add_gradients(dw: Cell, g: Matrix, x: Matrix, y: Matrix) -> None:
    pairs = [dot_apart(g, m) for m in (x, y)]
    pairs += [apart(g.trace(), m.trace()) * (1 / g.n) for m in (x, y) if g.n > 1]
    for index, part in enumerate(part for pair in pairs for part in pair.parts()):
        dw.write(index, (Real(dw.builder, dw.read(index)) + part).vector)


@formula
def _gain(h: Matrix) -> Real:
    return 1 / (h.inner(h).re * (1 / h.n) + 1).sqrt()


@formula
def _real_trace(m: Matrix) -> Real:
    return m.trace().re


@formula
def _scaled_down(g: Matrix, x: Matrix, gain: Real) -> Matrix:
    """The gradient for h, given that for x = gain h."""
    return (g - x * (x.inner(g).re * (1 / x.n))) * gain


@Kernel
def gate(task: int, v: Array, x: Array, h: Array, u: Array) -> None:
    block, links = chunk(task, h.shape[2], LAYER_CHUNK)
    for channel in range(h.shape[1]):
        for link in links:
            gated = h[block, channel, link] * _gain(h[block, channel, link])
            store(x[block, link, channel], _split(gated))
            store(v[block, channel, link], gated @ u[block, link])


@Kernel
def mix(
    task: int,
    out: Array,
    y: Array,
    h: Array,
    x: Array,
    s: Array,
    u: Array,
    w: Array,
    bias: Array,
    share: float,
) -> None:
    """`out` may be `h`. A `y` with one entry for each task is scratch space."""
    (block, links), width = chunk(task, h.shape[2], LAYER_CHUNK), h.shape[1]
    for link in links:
        xs, ys = x[block, link], y[block, link if y.shape[1] == h.shape[2] else task % y.shape[1]]
        for i in range(width):
            store(ys[i], _split(u[block, link] @ s[block, i, link] * share))
        for o in range(width):
            own = _weighted(xs[0], w[block, o, 0], True) + bias[block, o]
            around = _weighted(ys[0], w[block, o, 0], None)
            for i in range(1, width):
                own = own + _weighted(xs[i], w[block, o, i], True)
                around = around + _weighted(ys[i], w[block, o, i], None)
            store(out[block, o, link], h[block, o, link] + _join(own + around))


@Kernel
def mix_backward(
    task: int,
    dx: Array,
    direction: Array,
    dw: Array,
    dbias: Array,
    scratch: Array,
    dh: Array,
    x: Array,
    y: Array,
    u: Array,
    w: Array,
    share: float,
) -> None:
    """Writes the gradient for x that does not pass through the staples, and the adjoint of theirs."""
    (block, links), width, g = chunk(task, dh.shape[2], ROW), dh.shape[1], scratch[task]
    for link in links:
        for o in range(width):
            store(g[o], _split(dh[block, o, link]))
            add_to(dbias[task, o], _real_trace(g[o]))
        for i in range(width):
            xi, yi = load(x[block, link, i]), load(y[block, link, i])
            own, around = xi * 0, xi * 0
            for o in range(width):
                own = own + _weighted(g[o], w[block, o, i], True)
                around = around + _weighted(g[o], w[block, o, i], None)
                _add_gradients(dw[task, o, i], g[o], xi, yi)
            store(dx[block, i, link], _join(own) @ u[block, link])
            store(direction[block, i, link], adjoint(_join(around)) @ u[block, link] * share)


@Kernel
def gate_backward(task: int, dh: Array, dv: Array, h: Array, u: Array) -> None:
    block, links = chunk(task, h.shape[2], LAYER_CHUNK)
    for channel in range(h.shape[1]):
        for link in links:
            gain = _gain(h[block, channel, link])
            g = dv[block, channel, link] @ load(adjoint(u[block, link]))
            add_to(dh[block, channel, link], _scaled_down(g, h[block, channel, link] * gain, gain))


def _weights(w: Tensor, lanes: int) -> tuple[Array, Array]:
    """(B, layers, outputs, kinds inputs + 1) -> cells (layers, blocks, outputs, inputs), and the biases."""
    numbers = numbers_of(to_lanes(w, lanes)).squeeze(-2).swapaxes(0, 1)
    return cells(numbers[:, :, :, :-1].unflatten(3, (w.shape[2], -1))), cells(numbers[:, :, :, -1:])


class GatedStack(Operation):
    """Differentiable in the state and the weights. The links must be unitary."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, w: Tensor, links: Tensor, tiling: Tiling) -> Tensor:
        (blocks, width, count, size, lanes), depth, keep = state.shape, w.shape[1], ctx is not None
        each = tasks_in(lanes, count, LAYER_CHUNK)
        field, by_link, kept = (
            (blocks, width, count, size),
            (blocks, count, width, size),
            depth if keep else 1,
        )
        shapes: list[tuple[int, ...]] = [(kept, *field), (kept, *field), (kept, *by_link)]
        shapes += [(kept, *by_link) if keep else (1, blocks, each, width, size), field]
        memory, (hs, vs, xs, ys, s) = allocate(state, shapes)
        result, u, (mixing, bias) = empty(state), cells(links)[:, 0], _weights(w, lanes)
        h, share, tasks = (
            cells(state),
            1 / (2 * tiling.lattice.dimension - 2),
            blocks * each,
        )
        for layer in range(depth):
            k = layer * keep
            out = hs[k] if keep and layer + 1 < depth else cells(result)
            gate(tasks, vs[k], xs[k], h, u)
            run([plaquettes.summing(s, vs[k], width, tiling)])
            mix(tasks, out, ys[k], h, xs[k], s, u, mixing[layer], bias[layer], share)
            h = out
        remember(ctx, state, links, memory, plan=(shapes, mixing, bias, share, tiling, len(w)))
        return result

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (state, links, memory), (shapes, mixing, bias, share, tiling, batch) = ctx.saved_tensors, ctx.plan
        (blocks, width, count, size, lanes), u = state.shape, cells(links)[:, 0]
        hs, vs, xs, ys, dv = carve(memory, lanes, shapes)
        tasks, dstate = blocks * tasks_in(lanes, count, ROW), copied(gradient)
        _, (direction, scratch) = allocate(state, [shapes[-1], (tasks, width, size)])
        parts = [state.new_zeros(len(x), tasks, *numbers_of(x).shape[2:]) for x in (mixing, bias)]
        dh, (dw, dbias) = cells(dstate), map(cells, parts)
        for k in reversed(range(len(mixing))):
            mix_backward(
                tasks, dv, direction, dw[k], dbias[k], scratch, dh, xs[k], ys[k], u, mixing[k], share
            )
            run([plaquettes.adding_gradient(dv, vs[k], direction, width, tiling)])
            gate_backward(
                blocks * tasks_in(lanes, count, LAYER_CHUNK), dh, dv, hs[k - 1] if k else cells(state), u
            )
        parts = [part.view(len(dw), blocks, tasks // blocks, width, -1, lanes).sum(2) for part in parts]
        sums = torch.cat(parts, 3).swapaxes(0, 1).reshape(blocks, -1, lanes)
        return dstate, from_lanes(sums, batch).reshape(batch, len(dw), width, -1), None, None

"""`networks.operations.mix_channels`. A weight is a pair, for the real and the imaginary parts apart."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import store
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, numbers_of
from gaugediff.fields.lanes.compiler.tracing import Like, formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.layout.arrays import empty, from_lanes, to_lanes
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_in


def apart(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re, a.im * b.im)


@formula
def times_apart(m: Matrix, pair: Complex) -> Like:
    return Matrix.of(m.n, lambda i, j: apart(m[i, j], pair))


@formula
def dot_apart(a: Matrix, b: Matrix) -> Complex:
    first, *rest = (apart(a[i, j], b[i, j]) for i in range(a.n) for j in range(a.n))
    return sum(rest, first)


@Kernel
def combine(task: int, out: Array, m: Array, w: Array) -> None:
    block, links = chunk(task, out.shape[2], CHUNK)
    for o in range(out.shape[1]):
        for link in links:
            total = times_apart(m[block, 0, link], w[block, o, 0])
            for i in range(1, m.shape[1]):
                total = total + times_apart(m[block, i, link], w[block, o, i])
            store(out[block, o, link], total)


@Kernel
def combine_gradients(task: int, dw: Array, g: Array, m: Array) -> None:
    block, links = chunk(task, m.shape[2], CHUNK)
    for o in range(g.shape[1]):
        for i in range(m.shape[1]):
            total = dot_apart(g[block, o, links.start], m[block, i, links.start])
            for link in range(links.start + 1, links.stop):
                total = total + dot_apart(g[block, o, link], m[block, i, link])
            store(dw[task, o, i], total)


def _combined(m: Tensor, w: Tensor) -> Tensor:
    lanes, out = m.shape[-1], empty(m, len(m), w.shape[1], *m.shape[2:])
    pairs = numbers_of(to_lanes(w, lanes)).squeeze(-2)
    combine(len(m) * tasks_in(m, m.shape[2]), out, m, pairs)
    return out


class Mix(Operation):
    """With weights (B, outputs, inputs, 2)."""

    @staticmethod
    def forward(ctx: Any, m: Tensor, w: Tensor) -> Tensor:
        remember(ctx, m, w)
        return _combined(m, w)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        m, w = ctx.saved_tensors
        dw = empty(m, len(m), tasks_in(m, m.shape[2]), *w.shape[1:], m.shape[-1])
        combine_gradients(dw.shape[:2].numel(), dw.flatten(0, 1), gradient, m)
        dm = _combined(gradient, w.transpose(1, 2)) if ctx.needs_input_grad[0] else None
        return dm, from_lanes(dw.sum(1).flatten(1, 3), len(w)).reshape(w.shape)

"""`networks.moments.plaquette_moments` and `polynomials`, and the fit of a score by the moments."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import (
    accumulate,
    add_in_double,
    conj,
    dot,
    inner,
    load,
    normalised_trace,
    real_product,
    store,
)
from gaugediff.fields.lanes.compiler.groups import algebra
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells
from gaugediff.fields.lanes.compiler.scratch import draft, finish
from gaugediff.fields.lanes.compiler.tracing import adjoint
from gaugediff.fields.lanes.compiler.values import Phase
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.layout.arrays import Sums, empty, to_lanes
from gaugediff.fields.lanes.layout.neighbours import staple
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_in


@Kernel
def sums(task: int, out: Array, field: Array, table: Array, turns: Array) -> None:
    block, links = chunk(task, out.shape[2], CHUNK)
    u, m = field[block], out[block]
    for link in links:
        plain, weighted, opposite = draft(m[0, link]), draft(m[1, link]), draft(m[2, link])
        for index in range(2 * table.shape[1]):
            loop = u[link] @ staple(u, table[link], index, turns)
            z = normalised_trace(loop)
            accumulate(plain, loop, index == 0)
            accumulate(weighted, loop * z, index == 0)
            accumulate(opposite, loop * conj(z), index == 0)
        finish(m[0, link], plain)
        finish(m[1, link], weighted)
        finish(m[2, link], opposite)


@Kernel
def overlaps(task: int, out: Array, moments: Array, score: Array, phase: Phase) -> None:
    """out[i, j] sums algebra(M_i) . M_j for j <= i, and out[i, 3] does so with the score."""
    block, links = chunk(task, score.shape[1], CHUNK)
    for link in links:
        for i in range(3):
            force = algebra(moments[block, i, link], phase)
            add_in_double(out[task, i, 3], dot(force, score[block, link]))
            for j in range(i + 1):
                add_in_double(out[task, i, j], dot(force, moments[block, j, link]))


@Kernel
def _polynomials(
    task: int, force: Array, smeared: Array, moments: Array, u: Array, weights: Array, phase: Phase
) -> None:
    block, links = chunk(task, u.shape[2], CHUNK)
    for link in links:
        m = moments[block, :, link]
        z, square = normalised_trace(m[0]), m[0] @ m[0]
        for k in range(weights.shape[1]):
            w = weights[block, k]
            x = m[0] * (z * w[4] + conj(z) * w[5] + w[0]) + m[1] * w[1] + m[2] * w[2] + square * w[3]
            if k == 0:
                store(force[block, 0, link], algebra(x, phase))
            else:
                store(smeared[block, k - 1, link], adjoint(x + 1) @ u[block, 0, link])


@Kernel
def _gradients(
    task: int, out: Array, dforce: Array, dsmeared: Array, moments: Array, u: Array, phase: Phase
) -> None:
    block, links = chunk(task, u.shape[2], CHUNK)
    for link in links:
        m = moments[block, :, link]
        z, square = normalised_trace(m[0]), m[0] @ m[0]
        for k in range(out.shape[1]):
            if k == 0:
                dx = algebra(dforce[block, 0, link], phase)
            else:
                dx = u[block, 0, link] @ load(adjoint(dsmeared[block, k - 1, link]))
            for i in range(3):
                add_in_double(out[task, k, i], dot(dx, m[i]))
            overlap = inner(dx, m[0])
            add_in_double(out[task, k, 3], dot(dx, square))
            add_in_double(out[task, k, 4], real_product(overlap, z))
            add_in_double(out[task, k, 5], real_product(overlap, conj(z)))


class Polynomials(Operation):
    """Differentiable in the weights alone."""

    @staticmethod
    def forward(ctx: Any, moments: Tensor, u: Tensor, weights: Tensor, phase: Phase) -> Any:
        remember(ctx, moments, u, shape=weights.shape, phase=phase)
        force, smeared = empty(u), empty(u, len(u), weights.shape[1] - 1, *u.shape[2:])
        _polynomials(
            len(u) * tasks_in(u, u.shape[2]),
            force,
            smeared,
            moments,
            u,
            to_lanes(weights, u.shape[-1]),
            phase,
        )
        return force, smeared

    @staticmethod
    @first_order
    def backward(ctx: Any, dforce: Tensor, dsmeared: Tensor) -> tuple[Tensor | None, ...]:
        (moments, u), (batch, *terms) = ctx.saved_tensors, ctx.shape
        total = Sums(u, len(u) * tasks_in(u, u.shape[2]), *terms)
        _gradients(len(total.cells), total.cells, cells(dforce), cells(dsmeared), moments, u, ctx.phase)
        return None, None, total.totals(batch).reshape(ctx.shape), None

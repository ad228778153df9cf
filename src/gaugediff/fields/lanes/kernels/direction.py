"""`networks.operations.direction` and its backward pass."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import add_in_double, dot, load, store
from gaugediff.fields.lanes.compiler.groups import algebra
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.tracing import adjoint
from gaugediff.fields.lanes.compiler.values import Phase
from gaugediff.fields.lanes.kernels.operation import Operation, by_links, first_order, remember
from gaugediff.fields.lanes.layout.arrays import Sums, rows, to_lanes
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_of


@Kernel
def direction(task: int, out: Array, v: Array, u: Array, factor: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], algebra(v[row, link] @ load(adjoint(u[row, link])), phase) * factor[row])


@Kernel
def direction_backward(
    task: int, dv: Array, dfactor: Array, gradient: Array, v: Array, u: Array, factor: Array, phase: Phase
) -> None:
    row, links = chunk(task, dv.shape[1], CHUNK)
    for link in links:
        unscaled = algebra(gradient[row, link], phase) @ u[row, link]
        add_in_double(dfactor[task], dot(unscaled, v[row, link]))
        store(dv[row, link], unscaled * factor[row])


class Direction(Operation):
    """factor algebra(V U^†), differentiable in V and in the factors (B,)."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, u: Tensor, factor: Tensor, phase: Phase) -> Tensor:
        lanes = to_lanes(factor, v.shape[-1])
        remember(ctx, v, u, factor=lanes, batch=len(factor), phase=phase)
        return by_links(direction, v, rows(v), rows(u), lanes, phase)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        v, u = ctx.saved_tensors
        sums, operands = Sums(v, tasks_of(v)), (rows(gradient), rows(v), rows(u), ctx.factor, ctx.phase)
        dv = by_links(direction_backward, v, sums.cells, *operands)
        return dv, None, sums.totals(ctx.batch)[:, 0], None

"""The target and the loss of score matching. `diffusion.forward` states the formulas."""

from typing import Any

import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import add_in_double, store, store_product
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.scratch import spare_cell
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import Matrix, Real, row_of, row_times
from gaugediff.fields.lanes.kernels.basic import Scale
from gaugediff.fields.lanes.kernels.operation import Operation, by_links, remember
from gaugediff.fields.lanes.layout.arrays import Sums, rows, to_lanes
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_of


@formula
def _store_blend(out: Cell, k: Matrix, force: Matrix, trust: Real, gamma: Matrix, share: Real) -> None:
    for i in range(k.n):
        row = row_times(row_times(row_of(k, i), force), k.H)
        out.store_row(i, [z * trust - gamma[i, j] * share for j, z in enumerate(row)])


@Kernel
def blend(
    task: int, out: Array, noisy: Array, u: Array, force: Array, trust: Array, gamma: Array, share: Array
) -> None:
    (row, links), k = chunk(task, out.shape[1], CHUNK), spare_cell(out)
    for link in links:
        store_product(k, noisy[row, link], adjoint(u[row, link]))
        _store_blend(out[row, link], k, force[row, link], trust[row], gamma[row, link], share[row])


@formula
def _add_squares(misses: Cell, targets: Cell, score: Matrix, target: Matrix) -> None:
    for i in range(score.n):
        row = row_of(target, i)
        for cell, entries in ((misses, [score[i, j] - z for j, z in enumerate(row)]), (targets, row)):
            first, *rest = (z.norm2() for z in entries)
            add_in_double(cell, sum(rest, first))


@Kernel
def _squares(task: int, sums: Array, score: Array, target: Array) -> None:
    row, links = chunk(task, score.shape[1], CHUNK)
    for link in links:
        _add_squares(sums[task, 0], sums[task, 1], score[row, link], target[row, link])


@Kernel
def _scaled_miss(task: int, out: Array, score: Array, target: Array, factor: Array) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], (score[row, link] - target[row, link]) * factor[row])


class Squares(Operation):
    """|score - target|^2 and |target|^2 in float64, (B, 2), for a constant target."""

    @staticmethod
    def forward(ctx: Any, score: Tensor, target: Tensor, batch: int) -> Tensor:
        remember(ctx, score, target)
        sums = Sums(score, tasks_of(score), 2)
        _squares(len(sums.cells), sums.cells, rows(score), rows(target))
        return sums.totals(batch)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (score, target), factor = ctx.saved_tensors, 2 * gradient[:, 0]
        if torch.is_grad_enabled():  # for second derivatives
            return Scale.run(score - target, factor, False), None, None
        lanes = to_lanes(factor, score.shape[-1], pad=False)
        return by_links(_scaled_miss, score, rows(score), rows(target), lanes), None, None

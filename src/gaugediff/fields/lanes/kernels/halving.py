"""`networks.operations.downsample` and `upsample`. The same two kernels make both backward passes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import accumulate_product, store, store_product
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.tracing import adjoint
from gaugediff.fields.lanes.kernels.operation import Operation, by_links, first_order, remember
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_of

Halves = Sequence[np.ndarray]
"""The arrays of `stencils.halves`."""


@Kernel
def _merge(task: int, out: Array, left: Array, right: Array, first: Array, second: Array, add: bool) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        accumulate_product(out[row, link], left[row, first[link]], right[row, second[link]], not add)


@Kernel
def _split(
    task: int, out: Array, coarse: Array, fine: Array, first: Array, second: Array, owner: Array, kept: float
) -> None:
    """The links off the coarse grid are those of `fine`, times `kept`."""
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        whole = owner[link]
        if whole < 0:
            store(out[row, link], fine[row, link] * kept)
        elif link == first[whole]:
            store_product(out[row, link], coarse[row, whole], adjoint(fine[row, second[whole]]))
        else:
            store_product(out[row, link], adjoint(fine[row, first[whole]]), coarse[row, whole])


def _merged(halves: Halves, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The sum over pairs of the one's first links times the other's second links."""
    blocks, channels, _, *cell = pairs[0][0].shape
    out = heap.empty(blocks, channels, len(halves[0]), *cell)
    for done, (left, right) in enumerate(pairs):
        _merge(tasks_of(out), rows(out), rows(left), rows(right), *halves[:2], done > 0)
    return out


class Downsample(Operation):
    @staticmethod
    def forward(ctx: Any, fine: Tensor, halves: Halves) -> Tensor:
        remember(ctx, fine, halves=halves)
        return _merged(halves, (fine, fine))

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (fine,) = ctx.saved_tensors
        return by_links(_split, fine, rows(gradient), rows(fine), *ctx.halves, 0.0), None


class Upsample(Operation):
    @staticmethod
    def forward(ctx: Any, coarse: Tensor, skip: Tensor, halves: Halves) -> Tensor:
        remember(ctx, coarse, skip, halves=halves)
        return by_links(_split, skip, rows(coarse), rows(skip), *halves, 1.0)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        coarse, skip = ctx.saved_tensors
        dskip = by_links(_split, skip, rows(coarse), rows(gradient), *ctx.halves, 1.0)
        return _merged(ctx.halves, (gradient, skip), (skip, gradient)), dskip, None

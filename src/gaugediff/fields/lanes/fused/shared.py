"""What the fused operations have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import Kernel
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.kernels.operation import refuse_gradients
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import Sums, copied
from gaugediff.fields.lanes.layout.tasks import chunks
from gaugediff.fields.lanes.layout.tiling import turns

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField

FUSED: dict[str, Callable[..., Any]] = {}


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    FUSED[function.__name__] = function
    return function


def totals(field: LaneField, sums: Sums) -> Tensor:
    return field._by_configuration(sums.totals(field._filled)[:, 0])


def sweep_tasks(links: LaneField, order: str) -> int:
    """The most that a row has at a time."""
    return max(chunks(len(chosen), size) for chosen, size in tables.sweep(links._width, links._tiling, order))


def sweep(kernel: Kernel, links: LaneField, order: str, *arguments: Any) -> LaneField:
    refuse_gradients(links.data)
    tiling, moved = links._tiling, links._with(copied(links.data))
    sets, (u, *operands) = tables.sweep(links._width, tiling, order), links._operands(moved, *arguments)
    around = tables.staples(tiling), turns(tiling)
    run([kernel.bind(len(u) * chunks(len(x), n), u, x, n, *around, *operands) for x, n in sets], len(u))
    return moved


def require_moments(field: LaneField, like: LaneField) -> None:
    like._require_constant()
    refuse_gradients(field.data)
    if field.channels != 3 or field.data[:, :1].shape != like.data.shape:
        raise ValueError(f"moments {tuple(field.data.shape)} do not fit a field {tuple(like.data.shape)}")

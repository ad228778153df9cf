"""The fused operations of the `physics` layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_FORCE
from gaugediff.fields.field import Factor
from gaugediff.fields.lanes.fused.shared import fused, totals
from gaugediff.fields.lanes.kernels import dynamics, plaquettes
from gaugediff.fields.lanes.kernels.rectangles import ImprovedStaples
from gaugediff.fields.lanes.kernels.trajectory import integrate
from gaugediff.fields.lanes.layout import heap, tables
from gaugediff.fields.lanes.layout.arrays import Sums, from_lanes
from gaugediff.fields.lanes.layout.tasks import chunks, tasks_of
from gaugediff.fields.lanes.layout.tiling import turns

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


@fused
def plaquette_sum(links: LaneField) -> Tensor:
    table = tables.plaquettes(links._tiling)
    if not len(table):
        return NotImplemented
    sums = Sums(links.data, len(links.data) * chunks(len(table)))
    plaquettes.total(len(sums.cells), *links._operands(sums.cells, links, table, turns(links._tiling)))
    return totals(links, sums)


@fused
def staple_kick(
    links: LaneField, staples: LaneField, factor: Factor, momentum: LaneField | None = None
) -> LaneField:
    arguments = links, momentum or links, links._factor(factor), momentum is not None, links._phase
    dynamics.kick(tasks_of(links.data), *links._operands(staples, *arguments))
    return staples


def _integrated(
    links: LaneField,
    momentum: LaneField,
    coupling: float,
    step: Factor,
    steps: int,
    sums: Sequence[Tensor | None] = (None, None),
) -> tuple[LaneField, LaneField]:
    links._require_constant(links, momentum)
    links._charge(steps)
    moved, kicked, scratch = (heap.empty(*links.data.shape) for _ in range(3))
    each = links._factor(step).view(np.float32).reshape(len(moved), 1, -1)
    factors = torch.from_numpy(np.multiply.outer(np.array([1, 0.5, -coupling], np.float32), each))
    tensors = moved, kicked, scratch, *sums, links.data, momentum.data, factors
    integrate(len(moved), tensors, links._tiling, links._phase, steps)
    return links._with(moved), links._with(kicked)


@fused
def plaquette_leapfrog(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[LaneField, LaneField]:
    return _integrated(links, momentum, coupling, step, steps)


@fused
def plaquette_trajectory(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[LaneField, Tensor]:
    blocks, _, count, _, width = links.data.shape
    terms = count, len(tables.plaquettes(links._tiling))
    sums = [np.zeros((2, blocks, chunks(each), 1, width)) for each in terms]
    moved, _ = _integrated(links, momentum, coupling, step, steps, list(map(torch.from_numpy, sums)))
    kinetic, loops = ((after - before).sum(1) for before, after in sums)
    return moved, links._by_configuration(from_lanes(kinetic / 2 - coupling * loops, links._filled)[:, 0])


@fused
def improved_staples(links: LaneField, plaquette: float, rectangle: float) -> LaneField:
    links._require_alike()
    links._charge(RECTANGLE_FORCE)
    return links._with(ImprovedStaples.run(links.data, float(plaquette), float(rectangle), links._tiling))

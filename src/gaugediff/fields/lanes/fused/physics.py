"""The fused operations of the `physics` layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_FORCE
from gaugediff.fields.field import Factor
from gaugediff.fields.lanes.fused.shared import fused, totals
from gaugediff.fields.lanes.kernels import dynamics, plaquettes
from gaugediff.fields.lanes.kernels.rectangles import ImprovedStaples
from gaugediff.fields.lanes.kernels.trajectory import Arrays, Dynamics, factors_for, integrate, propose
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import Sums, empty, from_lanes
from gaugediff.fields.lanes.layout.targets import Numbers, target_of
from gaugediff.fields.lanes.layout.tasks import tasks_in, tasks_of
from gaugediff.fields.lanes.layout.tiling import turns

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


@fused
def plaquette_sum(links: LaneField) -> Tensor:
    table = tables.plaquettes(links._tiling)
    if not len(table):
        return NotImplemented
    sums = Sums(links.data, len(links.data) * tasks_in(links.data, len(table)))
    plaquettes.total(len(sums.cells), *links._operands(sums.cells, links, table, turns(links._tiling)))
    return totals(links, sums)


@fused
def staple_kick(
    links: LaneField, staples: LaneField, factor: Factor, momentum: LaneField | None = None
) -> LaneField:
    arguments = links, momentum or links, links._factor(factor), momentum is not None, links._phase
    dynamics.kick(tasks_of(links.data), *links._operands(staples, *arguments))
    return staples


def arrays_for(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[Arrays, Dynamics]:
    """What a replay of `kernels.trajectory` takes."""
    links._require_constant(links, momentum)
    links._charge(steps)
    (blocks, _, count, _, width), tiling = links.data.shape, links._tiling
    moved, kicked, scratch = (empty(links.data) for _ in range(3))
    shapes = [(2, blocks, tasks_in(width, terms), 1, width) for terms in (count, tiling.tile.plaquettes)]
    sums = [torch.as_tensor(target_of(width).zeros(links.data, *shape)) for shape in shapes]
    factors = factors_for(links._factor(step), coupling)
    arrays = Arrays(links.data, momentum.data, moved, kicked, scratch, factors, *sums)
    return arrays, Dynamics(tiling, links._phase, float(coupling), steps)


def energy_change(arrays: Arrays, how: Dynamics) -> Numbers:
    """Of a proposal, in doubles (blocks, 1, lanes)."""
    both = map(target_of(arrays.links).numbers, (arrays.kinetic, arrays.loops))
    kinetic, loops = ((sums[1] - sums[0]).sum(1) for sums in both)
    return kinetic / 2 - how.coupling * loops


@fused
def plaquette_leapfrog(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[LaneField, LaneField]:
    arrays, how = arrays_for(links, momentum, coupling, step, steps)
    integrate(len(links.data), arrays, how)
    return links._with(arrays.moved), links._with(arrays.kicked)


@fused
def plaquette_trajectory(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[LaneField, Tensor]:
    arrays, how = arrays_for(links, momentum, coupling, step, steps)
    propose(len(links.data), arrays, how)
    change = from_lanes(energy_change(arrays, how), links._filled)[:, 0]
    return links._with(arrays.moved), links._by_configuration(change)


@fused
def improved_staples(links: LaneField, plaquette: float, rectangle: float) -> LaneField:
    links._require_alike()
    links._charge(RECTANGLE_FORCE)
    return links._with(ImprovedStaples.run(links.data, float(plaquette), float(rectangle), links._tiling))

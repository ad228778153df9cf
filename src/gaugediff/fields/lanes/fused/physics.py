"""The fused operations of the `physics` layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_FORCE
from gaugediff.fields.field import Factor
from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.fused.shared import copied, fused, totals
from gaugediff.fields.lanes.kernels import dynamics, plaquettes, rectangles
from gaugediff.fields.lanes.layout import heap, tables
from gaugediff.fields.lanes.layout.arrays import Sums, rows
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


@fused
def plaquette_leapfrog(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[LaneField, LaneField]:
    """In place, so that a block's links, momenta and staples stay in its thread's cache."""
    links, momentum = links.move(momentum, step / 2), links._with(copied(momentum))
    u, p, tasks = rows(links.data), rows(momentum.data), tasks_of(links.data)
    s, kick = rows(links._empty().data), links._factor(-coupling * step)
    staples = plaquettes.staples.bind(*tables.by_plaquettes(links._tiling, s, u))
    whole, half = (
        dynamics.kick_and_move.bind(tasks, u, p, s, kick, links._factor(x), links._phase)
        for x in (step, step / 2)
    )
    links._charge(steps)
    for advance in [whole] * (steps - 1) + [half]:
        staples()
        advance()
    return links, momentum


@fused
def improved_staples(links: LaneField, plaquette: float, rectangle: float) -> LaneField:
    if links.data.requires_grad:
        return NotImplemented
    links._charge(RECTANGLE_FORCE)
    tiling, out = links._tiling, links._with(heap.empty(*links.data.shape).zero_())
    (s, u), sites = links._operands(out, links), tiling.tile.sites
    detours = cells(heap.empty(len(u), 4, sites, *links.data.shape[-2:]))
    walk, weights = (tables.plaquettes(tiling), turns(tiling)), (float(plaquette), float(rectangle))
    for plane in range(len(walk[0]) // sites):
        rectangles.detours(len(u) * chunks(sites), detours, u, *walk, plane, *weights)
        rectangles.add_staples(*tables.by_plaquettes(tiling, s, u, detours, plane=plane))
    return out

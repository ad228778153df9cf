"""The fused operations of the `physics` layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_FORCE
from gaugediff.fields.field import Factor
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.fused.shared import fused, totals
from gaugediff.fields.lanes.kernels import dynamics, leapfrog, plaquettes
from gaugediff.fields.lanes.kernels.rectangles import ImprovedStaples
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import Sums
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
    moved, kicked = links._empty(), links._empty()
    u, p, sums, *given = links._operands(moved, kicked, links._empty(), links, momentum)
    tasks, phase, whole = tasks_of(links.data), links._phase, links._factor(step)
    half, kick = ((whole.view(np.float32) * x).view(whole.dtype) for x in (0.5, -float(coupling)))
    loops = leapfrog.add_loops.bind(*tables.by_plaquettes(links._tiling, sums, u, phase))
    inner, last = (leapfrog.kick_and_move.bind(tasks, u, p, sums, kick, x, phase) for x in (whole, half))
    first = leapfrog.begin.bind(tasks, u, p, sums, *given, half, phase)
    links._charge(steps)
    run([first, *[loops, inner] * (steps - 1), loops, last], len(u))
    return moved, kicked


@fused
def improved_staples(links: LaneField, plaquette: float, rectangle: float) -> LaneField:
    links._require_alike()
    links._charge(RECTANGLE_FORCE)
    return links._with(ImprovedStaples.run(links.data, float(plaquette), float(rectangle), links._tiling))

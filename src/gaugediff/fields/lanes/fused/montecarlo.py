"""The fused operations of the `montecarlo` layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_SWEEP
from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.fused.physics import arrays_for, energy_change
from gaugediff.fields.lanes.fused.shared import fused, sweep, sweep_tasks, totals
from gaugediff.fields.lanes.kernels import basic, dynamics, sweeps, trajectory
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import Sums, rows
from gaugediff.fields.lanes.layout.tasks import tasks_of

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


@fused
def distance_from_group(links: LaneField) -> Tensor:
    sums = Sums(links.data, tasks_of(links.data))
    dynamics.distance_from_group(len(sums.cells), *links._operands(sums.cells, links, links._phase))
    return totals(links, sums)


@fused
def plaquette_update(
    links: LaneField, coupling: float, step: Tensor, steps: int, rng: torch.Generator
) -> tuple[LaneField, Tensor]:
    if links._tiling.tiles > 1:  # the test needs the sum over a block's lanes
        return NotImplemented
    (arrays, how), (blocks, *_, width) = arrays_for(links, links, coupling, step, steps), links.data.shape
    states, draws = links._states(rng), torch.rand(links.batch, generator=rng, dtype=torch.float64)
    allowed = -draws.log().numpy().take(np.arange(blocks * width), mode="clip")  # spare lanes follow the last
    trajectory.propose_afresh(blocks, (states, *arrays), how)
    keep = energy_change(arrays, how) < allowed.reshape(blocks, 1, width)  # false for NaN
    moved = rows(arrays.moved)
    basic.choose(tasks_of(links.data), moved, moved, rows(links.data), cells(keep.astype(np.float32)))
    return links._with(arrays.moved), torch.from_numpy(keep.ravel()[: links.batch])


@fused
def subgroup_sweep(
    links: LaneField, coupling: float, rng: torch.Generator | None, share: float = 0.0
) -> LaneField:
    # The links of a cell are updated together, so they must share no loop of the action.
    if (own := links.thickened(3 if share else 2)) is not links:
        return links.with_matrices(subgroup_sweep(own, coupling, rng, share).matrices())
    links._charge(1 + RECTANGLE_SWEEP * bool(share))
    paths = tables.rectangles(links._tiling) if share else np.empty((0, 0, 5), np.int64)
    order = "distant" if share else "independent"
    states = cells(links._states(rng, sweep_tasks(links, order)))
    arguments = states.reshape(len(links.data), -1), paths, float(coupling), float(share), rng is not None
    return sweep(sweeps.subgroup_sweep, links, order, *arguments, links._phase)

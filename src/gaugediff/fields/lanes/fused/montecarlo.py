"""The fused operations of the `montecarlo` layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_SWEEP
from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.fused.shared import fused, sweep, sweep_tasks, totals
from gaugediff.fields.lanes.kernels import dynamics, sweeps
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import Sums
from gaugediff.fields.lanes.layout.tasks import tasks_of

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


@fused
def distance_from_group(links: LaneField) -> Tensor:
    sums = Sums(links.data, tasks_of(links.data))
    dynamics.distance_from_group(len(sums.cells), *links._operands(sums.cells, links, links._phase))
    return totals(links, sums)


@fused
def subgroup_sweep(
    links: LaneField, coupling: float, rng: torch.Generator | None, share: float = 0.0
) -> LaneField:
    links._charge(1 + RECTANGLE_SWEEP * bool(share))
    paths = tables.rectangles(links._tiling) if share else np.empty((0, 0, 5), np.int64)
    order = "distant" if share else "independent"
    states = cells(links._states(rng or torch.Generator(), sweep_tasks(links, order)))
    arguments = states.reshape(len(links.data), -1), paths, float(coupling), float(share), rng is not None
    return sweep(sweeps.subgroup_sweep, links, order, *arguments, links._phase)

"""The fused operations of `fields.spinors` and `physics.dirac`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.fused.shared import fused
from gaugediff.fields.lanes.kernels import dirac
from gaugediff.fields.lanes.kernels.operation import refuse_gradients
from gaugediff.fields.lanes.kernels.packing import Pack
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.arrays import from_lanes, rows
from gaugediff.fields.spinors import charge_hops, hops, spins

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


def _to_lanes(links: LaneField, spinor: Tensor, *shape: int) -> Tensor:
    """(B, *shape, V / 2, spins, N) -> (blocks, *shape, V / 2, cell, lanes)."""
    lattice, n = links.lattice, links.group.n
    refuse_gradients(links.data, links._for_each(spinor, *shape, lattice.sites // 2, spins(lattice), n))
    plain = torch.view_as_real(spinor.to(torch.complex64).resolve_conj()).reshape(links.batch, -1)
    return Pack.run(plain, links._width, True).view(
        -1, *shape, lattice.sites // 2, 2 * n * spins(lattice), links._width
    )


def _from_lanes(links: LaneField, packed: Tensor, like: Tensor) -> Tensor:
    return torch.view_as_complex(links._from_lanes(packed).view(*like.shape, 2))


@fused
def hop(links: LaneField, spinor: Tensor, parity: int) -> Tensor:
    links = links.whole()
    links._require_alike()
    charge_hops(links, spinor.shape[:2].numel())
    psi = _to_lanes(links, spinor, spinor.shape[1])
    out = heap.empty(*psi.shape)
    dirac.hop(psi.shape[:2].numel(), rows(out), rows(psi), rows(links.data), hops(links.lattice)[parity])
    return _from_lanes(links, out, spinor)


@fused
def hop_staples(links: LaneField, left: Tensor, right: Tensor) -> LaneField:
    whole = links.whole()
    packed = (_to_lanes(whole, spinor, 1, 2)[:, 0] for spinor in (left, right))
    staples = whole._make(dirac.staples, *packed, hops(links.lattice), tasks=len(whole.data))
    return staples if whole is links else links.with_matrices(staples.matrices())


@fused
def conjugate_gradients(
    links: LaneField,
    source: Tensor,
    kappa: float,
    diagonal: complex,
    shift: float,
    tolerance: float,
    limit: int,
) -> tuple[Tensor, Tensor]:
    """M^† M is the product of gamma_5 M with the twist and with its opposite."""
    links = links.whole()
    links._require_alike()
    r, lanes = _to_lanes(links, source, source.shape[1]), links._width
    x, tasks = heap.empty(*r.shape).zero_(), r.shape[:2].numel()
    stages = [
        stage
        for a in (diagonal, diagonal.conjugate())
        for stage in ([0, 0, (1 / a).real, (1 / a).imag, 1], [a.real, a.imag, -(kappa**2), 0, -1])
    ]
    sums, factors = torch.zeros(tasks, 3, 1, lanes, dtype=torch.float64), r.new_zeros(tasks, 2, 1, lanes)
    counts, work = np.zeros((tasks, lanes), np.int64), heap.empty(tasks, 4, *r.shape[2:]).zero_()
    state = (
        rows(x),
        rows(r),
        work,
        sums,
        factors,
        sums.numpy().reshape(tasks, 3, -1),
        factors.numpy().reshape(tasks, 2, -1),
        counts,
    )
    operator = rows(links.data), hops(links.lattice), np.array(stages, np.float32)
    dirac.conjugate_gradients(tasks, *state, *operator, float(shift), float(tolerance), limit)
    iterations = from_lanes(counts.reshape(len(r), -1, lanes), links.batch)
    charge_hops(links, 4 * iterations.sum().item())
    return _from_lanes(links, x, source), iterations

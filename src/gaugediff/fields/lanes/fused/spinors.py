"""The fused operations of `fields.spinors` and `physics.dirac`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import on_device, table
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.fused.shared import fused
from gaugediff.fields.lanes.kernels import dirac, solver
from gaugediff.fields.lanes.kernels.operation import refuse_gradients
from gaugediff.fields.lanes.kernels.packing import Pack
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import empty, from_lanes, rows
from gaugediff.fields.lanes.layout.tiling import Tiling, members, turns
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.spinors import boundary_signs, charge_hops, spins

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


def _chequered(links: LaneField) -> LaneField:
    links._require_alike()
    return links.chequered()


def _of_one_parity(tiling: Tiling) -> Tiling:
    *space, time = tiling.lattice.extents
    return Tiling(Lattice((*space, time // 2)), tiling.cuts)


def _to_lanes(links: LaneField, spinor: Tensor, *shape: int, pad: bool = True) -> Tensor:
    """(B, *shape, V / 2, spins, N) -> (blocks, shape, sites, cell, lanes)."""
    lattice, n, tiling = links.lattice, links.group.n, links._tiling
    links._require_each(spinor, *shape, lattice.sites // 2, spins(lattice), n)
    refuse_gradients(links.data, spinor)
    plain = torch.view_as_real(spinor.to(torch.complex64).resolve_conj()).flatten(1, -5).flatten(3)
    plain = _of_one_parity(tiling).cut(plain) if tiling.tiles > 1 else plain
    return Pack.run(plain.flatten(1), links._width, pad).view(-1, *plain.shape[1:], links._width)


def _from_lanes(links: LaneField, packed: Tensor, like: Tensor) -> Tensor:
    plain = links._from_lanes(packed).view(-1, *packed.shape[1:4])
    plain = _of_one_parity(links._tiling).glue(plain) if links._tiling.tiles > 1 else plain
    return torch.view_as_complex(plain.view(*like.shape, 2))


@fused
def hop(links: LaneField, spinor: Tensor, parity: int) -> Tensor:
    links = _chequered(links)
    charge_hops(links, spinor.shape[:2].numel())
    psi, tiling = _to_lanes(links, spinor, spinor.shape[1]), links._tiling
    out, walk = empty(psi), (rows(links.data), tables.hops(tiling)[parity], turns(tiling))
    run([dirac.hopping(rows(out), rows(psi), *walk)])
    return _from_lanes(links, out, spinor)


@fused
def schur_staples(links: LaneField, x: Tensor, direct: Tensor, kappa: float, diagonal: complex) -> LaneField:
    own = _chequered(links)
    charge_hops(own, 3 * own.batch)
    first, staples = _to_lanes(own, x, 1), own._empty()
    spinors = empty(first, 3, *first.shape), first, first if direct is x else _to_lanes(own, direct, 1)
    dirac.schur_staples(len(first), (staples.data, *spinors, own.data), own._tiling, kappa, complex(diagonal))
    return staples if own is links else links.with_matrices(staples.matrices())


@table
def _signs(tiling: Tiling, width: int) -> np.ndarray:
    signs = boundary_signs(tiling.lattice)[members(tiling, tiling.lattice.dimension)]
    lanes = np.arange(width if tiling.tiles > 1 else 1) % tiling.width
    return signs[:, None, lanes % tiling.tiles].astype(np.float32)


@fused
def antiperiodic(links: LaneField) -> LaneField:
    return links._with(links.data * on_device(_signs(links._tiling, links._width), links.device))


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
    links = _chequered(links)
    r, tiling = (
        _to_lanes(links, source, source.shape[1], pad=False),
        links._tiling,
    )  # spare lanes stop at once
    problem = solver.Problem(tiling, kappa, complex(diagonal), float(shift), float(tolerance), limit)
    x, counts = solver.solve(r.flatten(0, 1), links.data, problem)
    iterations = from_lanes(counts.reshape(len(r), -1, links._width), links._filled)[:: tiling.tiles]
    charge_hops(links, 4 * iterations.sum().item())
    return _from_lanes(links, x.view(r.shape), source), iterations

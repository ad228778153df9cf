"""Solutions of the Dirac equation that are right on every time slice, however small they are there.

A small residual of the whole solution says nothing about the slices far from a source, and a small residual
of the normal equations little about a mode near zero. So the true residual is compared with the solution
slice by slice, and the slices that fail are the source of a correction.
"""

from functools import cached_property

import torch
from torch import Tensor

from gaugediff.fields.devices import on_device
from gaugediff.fields.field import Field
from gaugediff.fields.plain import TorchField
from gaugediff.fields.spinors import chequered
from gaugediff.physics.dirac import Dirac, Fermions

SMALLEST = 1e-140
"""The least squared norm of a slice that is resolved. The variance of a smaller one would underflow."""
_SMALLEST_SINGLE = 1e-50  # entries below the root of this come too near the end of single precision's range
_MOST_SOLVES = 48  # each gains about ten powers of ten


class Propagator:
    """D^-1 on whole spinors, for given links."""

    def __init__(self, fermions: Fermions, links: Field) -> None:
        self.links, self.dirac = links, Dirac(fermions, links)
        self._extent = links.lattice.extents[-1]
        self._times = on_device(chequered(links.lattice), links.device) % self._extent

    @cached_property
    def _in_double(self) -> Dirac:
        links = TorchField.of(self.links.unpack().to(torch.complex128), self.links.group)
        return Dirac(self.dirac.fermions, links)

    def slices(self, spinor: Tensor) -> Tensor:
        """The squared norm of each time slice, summed over the sources, (B, T)."""
        squares = torch.view_as_real(spinor).square().flatten(4).sum((1, 4)).flatten(1)
        return squares.new_zeros(len(spinor), self._extent).index_add_(1, self._times.flatten(), squares)

    def solve(self, source: Tensor, tolerance: float, residual: float) -> tuple[Tensor, Tensor]:
        """D^-1 source in complex128, and for each configuration whether that converged.

        Each solve has this `tolerance`. They go on until the residual of every slice is below `residual`
        times the solution there, and times the source too. Double precision takes the squares of both.
        """
        single = self.links.real_dtype == torch.float32
        goal, rounding = residual ** (2 if single else 4), (10 * torch.finfo(self.links.real_dtype).eps) ** 2
        given = self.slices(source).mean(1, keepdim=True)
        x = self.dirac.solve(source, tolerance).to(torch.complex128)
        for solves in range(1, _MOST_SOLVES + 1):
            sizes = self.slices(x)
            in_range = not single or not (sizes < _SMALLEST_SINGLE).any()
            image = self.dirac(x.to(source.dtype)) if in_range else self._in_double(x)
            rest = source - image.to(x.dtype)
            pending = self.slices(rest) > goal * sizes.clamp(min=SMALLEST).minimum(given) + rounding * sizes
            if solves == _MOST_SOLVES or not pending.any():
                break
            # What is left on the finished slices would drown that of the far ones.
            rest *= pending[:, self._times][:, None, ..., None, None]
            scale = torch.view_as_real(rest).flatten(2).norm(dim=2)[..., None, None, None, None]
            scale = torch.where(scale > 0, scale, 1)
            x += scale * self.dirac.solve((rest / scale).to(source.dtype), tolerance)
        return x, ~pending.any(1)

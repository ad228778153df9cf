"""Windows: small periodic lattices that are cut from large ones, and are right away from the cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import lasting
from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError, require_count


@dataclass(frozen=True)
class Window:
    """A link is `inside` if `margin` plaquettes lie between it and every cut. A full extent has no cut."""

    whole: Lattice
    part: Lattice
    margin: int

    def __post_init__(self) -> None:
        require_count("data.margin", self.margin)
        if self.part.dimension != self.whole.dimension or any(
            np.greater(self.part.extents, self.whole.extents)
        ):
            raise InputError(f"the window {self.part} does not fit into the lattice {self.whole}")
        if any(self.part.extents[axis] < 2 * self.margin + 2 for axis in self._cut_axes):
            raise InputError(
                f"the window {self.part} has no links beyond data.margin={self.margin}: "
                f"a cut extent must be at least {2 * self.margin + 2}"
            )

    @property
    def _cut_axes(self) -> list[int]:
        return np.flatnonzero(np.less(self.part.extents, self.whole.extents)).tolist()

    @cached_property
    def inside(self) -> np.ndarray:
        *site, mu = np.indices(self.part.link_shape)
        kept = np.ones(self.part.link_shape, dtype=bool)
        for axis in self._cut_axes:
            kept &= (site[axis] >= self.margin) & (
                site[axis] + (mu == axis) < self.part.extents[axis] - self.margin
            )
        return lasting(np.flatnonzero(kept))

    def cut(self, links: Tensor, count: int, rng: torch.Generator) -> Tensor:
        """`count` windows at random places, from the configurations (B, *L, D, N, N) in turn."""
        index = [(torch.arange(count) % len(links)).view(-1, *[1] * self.part.dimension)]
        for axis, (extent, length) in enumerate(zip(self.whole.extents, self.part.extents, strict=True)):
            sites = (torch.randint(extent, (count, 1), generator=rng) + torch.arange(length)) % extent
            index.append(sites.view(count, *(length if k == axis else 1 for k in range(self.part.dimension))))
        return links[tuple(index)]

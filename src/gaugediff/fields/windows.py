"""Windows: small periodic lattices that are cut from large ones, and are right away from the cut."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import table
from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError, require_count

_USUAL_LINKS = 1 << 14


@table
def _inside(part: Lattice, cuts: tuple[int, ...], margin: int) -> np.ndarray:
    *site, mu = np.indices(part.link_shape)
    kept = np.ones(part.link_shape, dtype=bool)
    for axis in cuts:
        kept &= (site[axis] >= margin) & (site[axis] + (mu == axis) < part.extents[axis] - margin)
    return np.flatnonzero(kept)


@dataclass(frozen=True)
class Window:
    """A link is `inside` if `margin` plaquettes lie between it and every cut.

    A full extent has no cut, but along the axes in which the `whole` itself `ends`.
    """

    whole: Lattice
    part: Lattice
    margin: int
    ends: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require_count("data.margin", self.margin)
        if self.part.dimension != self.whole.dimension or any(
            np.greater(self.part.extents, self.whole.extents)
        ):
            raise InputError(f"the window {self.part} does not fit into the lattice {self.whole}")
        if any(self.part.extents[axis] < 2 * self.margin + 2 for axis in self.cuts):
            raise InputError(
                f"the window {self.part} has no links beyond data.margin={self.margin}: "
                f"a cut extent must be at least {2 * self.margin + 2}"
            )

    @property
    def cuts(self) -> tuple[int, ...]:
        shorter = np.flatnonzero(np.less(self.part.extents, self.whole.extents)).tolist()
        return tuple(sorted({*shorter, *self.ends}))

    @property
    def inside(self) -> np.ndarray:
        return _inside(self.part, self.cuts, self.margin)

    def cut(self, links: Tensor, count: int, rng: torch.Generator) -> Tensor:
        """`count` windows at random places, from the configurations (B, *L, D, N, N) in turn."""
        device, dimension = rng.device, self.part.dimension
        index = [(torch.arange(count, device=device) % len(links)).view(-1, *[1] * dimension)]
        for axis, (extent, length) in enumerate(zip(self.whole.extents, self.part.extents, strict=True)):
            places = extent - (length - 1) * (axis in self.ends)
            first = torch.randint(places, (count, 1), generator=rng, device=device)
            sites = (first + torch.arange(length, device=device)) % extent
            index.append(sites.view(count, *(length if k == axis else 1 for k in range(dimension))))
        return links[tuple(index)]


class Region:
    """Says of a large piece of a configuration that the loss is to cut `count` windows from it by itself.

    The same region serves several steps, so a loss may keep what it has `derived` from it. Any random numbers
    for that come from the `stream`, and not from the step that happens to be first.
    """

    def __init__(self, window: Window, count: int, cuts: tuple[int, ...], stream: tuple[Any, ...]) -> None:
        self.window, self.count, self.cuts, self.stream = window, count, cuts, stream
        self.derived: Any = None


def usual_window(lattice: Lattice, margin: int) -> Lattice:
    """One with about the links of 8^4."""
    side = 4 * int((_USUAL_LINKS / lattice.dimension) ** (1 / lattice.dimension) / 4 + 0.01)
    return Lattice(tuple(min(max(side, 2 * margin + 4), extent) for extent in lattice.extents))

"""The paper's cost measure: whole-lattice staple sums, counted as they happen."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from gaugediff.fields.lattice import Lattice
from gaugediff.fields.transforms import is_compiling

RECTANGLE_FORCE, RECTANGLE_SWEEP = 3, 6
"""What staples with rectangles count as, by their matrix products: all at once, and link by link."""


@dataclass
class Cost:
    links: float = 0
    """Links whose staples were summed, over all configurations and channels. NaN if some went uncounted."""

    def per_sample(self, lattice: Lattice, samples: int) -> float:
        """A sum on a coarser lattice counts as its share of the links."""
        return self.links / (lattice.links * samples)


_OPEN: ContextVar[tuple[Cost, ...]] = ContextVar("costs", default=())


@contextmanager
def count_staples() -> Iterator[Cost]:
    """Count the staple sums made inside the block. Blocks can be nested."""
    cost = Cost()
    token = _OPEN.set((*_OPEN.get(), cost))
    try:
        yield cost
    finally:
        _OPEN.reset(token)


@contextmanager
def uncounted() -> Iterator[None]:
    """Work inside the block is no part of any open count."""
    token = _OPEN.set(())
    try:
        yield
    finally:
        _OPEN.reset(token)


def charge(links: float) -> None:
    for cost in () if is_compiling() else _OPEN.get():
        cost.links += links

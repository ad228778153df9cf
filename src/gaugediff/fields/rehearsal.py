"""Trying a part of a job on a small lattice, which shows its faults in little time and memory."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from gaugediff.fields.lattice import Lattice

Result = TypeVar("Result")
_FEWEST_LINKS = 1 << 10  # fewer are never cut into tiles, and would compile other kernels than the job


def stand_ins(lattice: Lattice, halvings: int = 0) -> Iterator[Lattice]:
    """Ever larger lattices below this one. Unequal extents stay unequal, which shows swapped axes."""
    side, lengths = 4, sorted(set(lattice.extents))
    while lattice.dimension * side**lattice.dimension < _FEWEST_LINKS:
        side *= 2
    side <<= halvings
    while True:
        small = Lattice(tuple(min(n, side + side // 2 * lengths.index(n)) for n in lattice.extents))
        if small == lattice:
            return
        yield small
        side *= 2


def rehearsed(attempt: Callable[[Lattice], Result], lattice: Lattice, halvings: int = 0) -> Result:
    """`attempt` on the first lattice where it works. A user's part may need the real one, which decides."""
    for small in stand_ins(lattice, halvings):
        with suppress(Exception):
            return attempt(small)
    return attempt(lattice)

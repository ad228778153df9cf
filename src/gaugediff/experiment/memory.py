"""Refusing a job that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from gaugediff.fields.backend import Backend
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

_LIBRARIES = 0.4e9
_COPIES = {"chains": 6, "sample_batch": 10, "batch_size": 20}
"""Copies of the batch that each kind of work holds at once, with the smallest networks."""


def available() -> int:
    """The machine's memory in bytes, or the limit of the container or batch job if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, place = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"
            for folder in (Path(place), *Path(place).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controller}{folder}/{name}").read_text()))
    return min(limits)


def require_memory(theory: Theory, backend: Backend, **batches: int) -> None:
    """Refuse if a batch, given under the name of its setting, is too large even by a low estimate."""
    size = theory.lattice.links * theory.group.n**2 * backend.dtype.itemsize
    limit = available()
    for setting, count in batches.items():
        need = _LIBRARIES + _COPIES[setting] * count * size
        if need > limit:
            raise InputError(
                f"{setting}={count} on {theory.lattice} needs at least {need / 1e9:,.1f} GB of memory, and "
                f"there are {limit / 1e9:.1f} GB: lower {setting}, or take a smaller lattice"
            )

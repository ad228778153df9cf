"""Refusing a job that cannot fit in memory."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice

import torch

from gaugediff.experiment.console import say
from gaugediff.fields.backend import Backend
from gaugediff.fields.footprint import peak_of
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.rehearsal import stand_ins
from gaugediff.fields.windows import usual_window
from gaugediff.machine import available
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

Trial = Callable[[Lattice, int], object]
"""A short piece of a job that takes as much memory as any, for a lattice and a batch size."""

_LIBRARIES, _IDLE, _TABLES = 0.55e9, 1.1, 0.6
"""Bytes, the factor for freed memory that waits to be used again, and copies of one configuration."""
_COPIES = {
    "numba": {"chains": 5, "sample_batch": 12, "batch_size": 20},
    "torch": {"chains": 25, "sample_batch": 65, "batch_size": 60},
}
"""The peak in copies of the batch, where it is not counted."""
_MOST_COPIES = {"sample_batch": 200, "batch_size": 2000}
_MOST_TRIED, _CHEAP_LINKS = 32, 1 << 16


def bytes_of(theory: Theory, backend: Backend, count: float) -> int:
    return round(count * theory.lattice.links * theory.group.n**2 * backend.dtype.itemsize)


def _packed(theory: Theory, backend: Backend, count: int) -> int:
    return bytes_of(theory, backend, backend.padded(theory.group, theory.lattice, count))


def _limit(backend: Backend) -> int:
    if torch.device(backend.device).type == "cuda":
        return torch.cuda.get_device_properties(backend.device).total_memory
    return available()


def _usual(theory: Theory, backend: Backend, setting: str, count: int) -> float:
    kind = "torch" if backend.resolve(theory.group) == "torch" else "numba"
    return _COPIES[kind][setting] * _packed(theory, backend, count)


def _counted(theory: Theory, backend: Backend, count: int, trial: Trial, halvings: int) -> float | None:
    """The trial's peak on a small lattice, scaled up. None if it runs on none."""
    lattices, tried = [*islice(stand_ins(theory.lattice, halvings), 2)], min(count, _MOST_TRIED)
    for small in lattices + [theory.lattice] * (theory.lattice.links <= _CHEAP_LINKS):
        with suppress(Exception):  # the rehearsal will say what is wrong
            peak = peak_of(partial(trial, small, tried), theory.lattice.links / small.links)
            return peak * _packed(theory, backend, count) / _packed(theory.on(small), backend, tried)
    return None


def _require(theory: Theory, backend: Backend, setting: str, count: int, fields: float) -> None:
    need, limit = _LIBRARIES + _IDLE * fields + bytes_of(theory, backend, _TABLES), _limit(backend)
    if need > limit:
        raise InputError(
            f"{setting}={count} on {theory.lattice} needs about {need / 1e9:,.1f} GB of memory, and "
            f"there are {limit / 1e9:.1f} GB: lower {setting}, or take a smaller lattice"
        )


def require_memory(theory: Theory, backend: Backend, **batches: int) -> None:
    """Refuse a batch, given under the name of its setting, that is too large for the usual work."""
    for setting, count in batches.items():
        if count:
            _require(theory, backend, setting, count, _usual(theory, backend, setting, count))


def require_trial_memory(
    theory: Theory, backend: Backend, setting: str, count: int, trial: Trial, halvings: int = 0
) -> None:
    """The same for work that depends on a network. If that could be too much, it is counted."""
    if _LIBRARIES + _MOST_COPIES[setting] * _packed(theory, backend, count) > _limit(backend):
        fields = _counted(theory, backend, count, trial, halvings)
        _require(theory, backend, setting, count, fields or _usual(theory, backend, setting, count))


def window_if_needed(theory: Theory, backend: Backend, batch_size: int, margin: int) -> Lattice | None:
    """The extents of windows, if a batch of whole configurations does not fit."""
    try:
        require_memory(theory, backend, batch_size=batch_size)
    except InputError:
        if (window := usual_window(theory.lattice, margin)) != theory.lattice:
            say(f"a batch of {theory.lattice} does not fit in memory: training on data.window={window}")
            return window
    return None

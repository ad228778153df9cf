"""From coarse configurations to starts on twice the extents, and whether both have one physical size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.multiscale.blocking import block, interpolate
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import wilson_loop
from gaugediff.physics.spacing import halving_beta, spacing
from gaugediff.physics.theory import Theory
from gaugediff.physics.topology import clover_energy
from gaugediff.storage.source import Source

_SPACING_TOLERANCE = 0.03
_COARSEST = 0.67  # a spacing over sqrt(t0): that of SU(3) at beta 5.9
_ARTEFACTS = 0.15  # of the flowed energy at the flow time 1
_COMPARED_ROWS, _COMPARED_LINKS = 256, 1 << 22
_MENDING = 20  # updates, after which an interpolated field is right at short distances
_SMOOTHING_STEP, _LONGEST_SMOOTHING = 0.01, 1.0
_CONSEQUENCE = "The long distances that the fine ensemble inherits, and above all its charge, are then wrong."

Learned = Callable[[Field, torch.Generator], Field]


@dataclass(frozen=True)
class Refiner:
    """The interpolation, or a cascade's refinement, of the coarse links after a flow of `smoothing`."""

    theory: Theory
    backend: Backend
    smoothing: float
    stream: tuple[Any, ...]
    learned: Learned | None = None

    @torch.no_grad()
    def __call__(self, links: Tensor, first: int) -> Field:
        coarse = wilson_flow(self.backend.pack(links, self.theory.group), self.smoothing)
        if self.learned is None:
            return interpolate(coarse)
        return self.learned(coarse, generator(*self.stream, first, device=self.backend.device))


def _smoothness(links: Field) -> float:
    return (wilson_loop(links, 1, 1) + wilson_loop(links, 2, 1)).mean().item()


@torch.no_grad()
def bridging_time(coarse: Field, algorithm: Any, rng: torch.Generator) -> float:
    """The flow time that makes coarse links as smooth as blocked fine ones, which a cascade expects.

    No time fits all loops. That of 1x1 leaves the refined large loops too high, and that of 2x1 too low.
    """
    fine = interpolate(coarse)
    for index in range(_MENDING):
        fine = algorithm.warm_up(fine, rng, index)
    goal, loops = _smoothness(block(fine)), [_smoothness(coarse)]
    while loops[-1] < goal and len(loops) * _SMOOTHING_STEP < _LONGEST_SMOOTHING:
        loops.append(_smoothness(coarse := wilson_flow(coarse, _SMOOTHING_STEP)))
    return round(float(np.interp(goal, loops, _SMOOTHING_STEP * np.arange(len(loops)))), 4)


def _mismatch(is_larger: bool, evidence: str) -> str:
    side = "larger" if is_larger else "smaller"
    return f"the fine lattice is physically {side} than the coarse one: {evidence}. {_CONSEQUENCE}"


def expected_mismatch(coarse: Theory, fine: Theory, error: float = 0.0) -> str | None:
    """What the couplings of one action say, before any work. An estimated coarse beta has an `error`."""
    stated = f"the coarse links' apparent beta = {coarse.beta:.2f}" if error else f"beta = {coarse.beta:g}"
    if (matching := halving_beta(coarse)) is None:
        return (
            _mismatch(True, f"its beta is not above {stated}")
            if fine.beta <= coarse.beta - 3 * error
            else None
        )
    wanted, found = spacing(fine.at(matching)), spacing(fine)
    is_close = wanted and found and abs(found / wanted - 1) <= _SPACING_TOLERANCE
    if is_close or abs(fine.beta / matching - 1) < 4 * error / coarse.beta:
        return None
    return _mismatch(fine.beta < matching, f"beta={matching:g} would halve the spacing of {stated}")


def too_coarse(coarse: Theory) -> str | None:
    if coarse.lattice.dimension != 4 or (spacing(coarse) or 0) <= _COARSEST:
        return None
    return (
        f"links at beta = {coarse.beta:.3g} have instantons as small as their spacing. A refinement keeps "
        "them, so that the mean Q^2 comes out too high: prefer a coarse beta of 5.9 or more"
    )


@torch.no_grad()
def _flowed(source: Source, count: int, time: float, backend: Backend) -> np.ndarray:
    """t^2 E of the first configurations."""
    found = []
    for rows in np.array_split(range(count), min(count, math.ceil(count * source.lattice.links / 2**18))):
        links = wilson_flow(backend.pack(source.read(rows), source.group), time, None)
        if (d := source.lattice.dimension) == 4:
            found.append(clover_energy(links))
        else:
            found.append(source.group.n * d * (d - 1) * (1 - wilson_loop(links, 1, 1)))
    return time**2 * torch.cat(found).cpu().numpy()


def measured_mismatch(coarse: Source, fine: Source, backend: Backend) -> str | None:
    """For any theory. At equal sizes, t^2 E is the same at flow times that differ by a factor of four."""
    count = min(len(fine), _COMPARED_ROWS, max(2, _COMPARED_LINKS // fine.lattice.links))
    time = float(np.clip(min(coarse.lattice.extents) ** 2 / 64, 1, 4))
    before, after = _flowed(coarse, count, time, backend), _flowed(fine, count, 4 * time, backend)
    error = np.std(after - before, ddof=1) / math.sqrt(count) if count > 1 else 0.0
    if abs(after.mean() - before.mean()) <= _ARTEFACTS * before.mean() + 3 * error:
        return None
    evidence = f"t^2 E is {after.mean():.3g} at t = {4 * time:g}, and was {before.mean():.3g} at t = {time:g}"
    is_larger = bool(after.mean() > before.mean())
    return _mismatch(is_larger, f"{evidence}, so take a {'larger' if is_larger else 'smaller'} beta")

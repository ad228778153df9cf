"""Tuning a cascade's sampler, until its samples have the loops of the training data.

Each stage shapes its own range of distances, and the observables are close to linear in the gains of their
scores. So runs with shared noise give the slopes, and rounds of growing size then solve for the gains.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.drawing import draw_batch
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.hmc import require_group
from gaugediff.multiscale.models import cascade_of, stage_model
from gaugediff.multiscale.sampler import RELAX_STEPS, CascadeSampler
from gaugediff.multiscale.stages import FINAL
from gaugediff.physics.flow import smoothing_time, wilson_flow
from gaugediff.physics.observables import wilson_loop
from gaugediff.ranks import ALONE, Ranks

FEWEST_SAMPLES = 24
_LOOPS = ((1, 1), (2, 1), (3, 1), (2, 2), (3, 2), (3, 3))
_SITES, _SHORTEST, _BATCH_LINKS = 1 << 16, 16, 1 << 17
_SLOPES, _ROUNDS = 0.3, (0.1, 0.2, 0.4)  # shares of the samples


class Knob(NamedTuple):
    """The slope is taken over the `step`, and a change by more needs good evidence."""

    step: float
    least: float = 0.5
    most: float = 2.0


KNOBS = {
    "rough_gain": Knob(0.2),
    "smooth_gain": Knob(0.15),
    "gain": Knob(0.1),
    "final_gain": Knob(0.08),
    "relax_gain": Knob(0.03),
    "relax_taper": Knob(0.06, 0.0, 0.5),
}


def sampled_lattice(model: Score) -> Lattice:
    """The model's, with long extents cut back. Small loops do not feel that, and it makes samples cheap."""
    lattice, block = model.theory.lattice, 2 ** cascade_of(model).levels
    side = max(_SHORTEST, round(_SITES ** (1 / lattice.dimension)))
    return Lattice(tuple(min(extent, block * max(2, math.ceil(side / block))) for extent in lattice.extents))


@dataclass(frozen=True)
class _Observables:
    lattice: Lattice

    @property
    def _loops(self) -> list[tuple[int, int]]:
        return [shape for shape in _LOOPS if shape[0] < min(self.lattice.extents)]

    @property
    def _time(self) -> float:
        return min(2.0, smoothing_time(self.lattice))

    @property
    def names(self) -> list[str]:
        return [*(f"{m}x{n}" for m, n in self._loops), f"1x1 at flow time {self._time:g}"]

    def __call__(self, links: Field) -> np.ndarray:
        """(B, observables)."""
        flowed = wilson_flow(links, self._time, min(0.1, 0.5 / links.lattice.dimension))
        values = [*(wilson_loop(links, *shape) for shape in self._loops), wilson_loop(flowed, 1, 1)]
        return torch.stack(values, 1).cpu().numpy()


def _with_relaxation(model: Score, sampler: CascadeSampler, links: Field) -> dict[str, Any]:
    """For an unknown action, whose stride must follow the steepness of the force that has been learned."""
    score = stage_model(model, FINAL)(0.0, links)
    curvature = score.dot(score).mean().item() / (links.lattice.links * links.group.dimension)
    steepness = curvature / max(0.3, wilson_loop(links, 1, 1).mean().item())
    stride = sampler.relax_stride * math.sqrt((1 + model.size) / (1 + max(steepness, model.size / 2)))
    return {"relax_steps": RELAX_STEPS, "relax_stride": round(stride, 3)}


class _Slopes:
    """The change of each observable for one step of each knob, from (samples, observables, knobs)."""

    def __init__(self, differences: np.ndarray) -> None:
        mean, self._variance = differences.mean(0), differences.var(0, ddof=1) / len(differences)
        # From Haar noise, runs drift apart although they share their noise. Such slopes may be mere chance.
        noise = self._variance.sum(0) / np.maximum(np.square(mean).sum(0), 1e-300)
        self.matrix = mean * np.maximum(0, 1 - noise)

    def change_for(self, miss: np.ndarray, error: np.ndarray) -> np.ndarray:
        """By least squares, with a Gaussian prior of one step, and less of what has an uncertain slope."""
        weighed, doubt = self.matrix / error[:, None], 1 + (self._variance / error[:, None] ** 2).sum(0)
        return np.linalg.solve(weighed.T @ weighed + np.diag(doubt), -weighed.T @ (miss / error))


@dataclass(frozen=True)
class _Trials:
    """Samples at changed settings. Ranks take the batches in turn."""

    model: Score
    sampler: CascadeSampler
    seed: int
    ranks: Ranks
    progress: Callable[[int], object]

    @property
    def knobs(self) -> dict[str, Knob]:
        relaxes = self.sampler.relaxations(self.model)
        return {name: knob for name, knob in KNOBS.items() if relaxes or not name.startswith("relax")}

    def settings(self, change: np.ndarray) -> dict[str, float]:
        return {
            name: round(float(np.clip(getattr(self.sampler, name) + x * knob.step, knob.least, knob.most)), 4)
            for (name, knob), x in zip(self.knobs.items(), change, strict=True)
        }

    def possible(self, change: np.ndarray) -> np.ndarray:
        found = self.settings(change)
        return np.array([(found[key] - getattr(self.sampler, key)) / self.knobs[key].step for key in found])

    def __call__(self, change: np.ndarray, count: int, stream: int) -> np.ndarray:
        model, sampler = self.model, replace(self.sampler, **self.settings(change))  # type: ignore[arg-type]
        size = max(1, _BATCH_LINKS // model.theory.lattice.links)
        firsts, rows = range(0, count, size), []
        for first in (firsts[k] for k in self.ranks.share(len(firsts))):
            rng = generator(self.seed, "tuning", stream, first, device=model.backend.device)
            links = draw_batch(model, sampler, min(size, count - first), rng).links.to(model.backend.device)
            rows.append(_Observables(model.theory.lattice)(model.pack(links)))
            self.progress(len(links) * self.ranks.size)
        return np.concatenate([row for part in self.ranks.gathered(rows) for row in part])


def _best_change(
    trials: _Trials, true: np.ndarray, count: float, samples: int, untuned: _Trials
) -> np.ndarray | None:
    """For `true` values from the links of `count` samples.

    None if the samples diverge, or end over a sigma off and worse than the `untuned` ones.
    """
    steps, change = np.eye(len(trials.knobs)), np.zeros(len(trials.knobs))
    few = max(2, round(_SLOPES * samples / (1 + len(steps))))
    start, *moved = (trials(step, few, 0) for step in (change, *steps))
    slopes, rounds = _Slopes(np.stack(moved, -1) - start[..., None]), [start]
    last = start
    for share in (0, *_ROUNDS):
        if share:
            last = trials(change, max(2, round(share * samples)), len(rounds))
            rounds.append(last - slopes.matrix @ change)
        if not np.isfinite(slopes.matrix.sum() + last.sum()):
            return None
        spread = np.concatenate([rows - rows.mean(0) for rows in rounds]).std(0, ddof=len(rounds))
        spread = np.sqrt((spread**2 + true.var(0) * count / len(true)) / 2)
        kept = np.concatenate(rounds[2:] or rounds[-1:])  # far from the goal, the slopes are other ones
        miss, error = kept.mean(0) - true.mean(0), spread * math.sqrt(1 / len(kept) + 1 / count)
        change = trials.possible(slopes.change_for(miss, error))

    def distance(rows: np.ndarray) -> float:
        return abs((rows.mean(0) - true.mean(0)) / spread).max()

    if (reached := distance(last) - 3 / math.sqrt(len(last))) < 1:
        return change
    return change if reached < distance(untuned(np.zeros(len(untuned.knobs)), few, 0)) else None


@torch.no_grad()
def tuned_settings(
    model: Score,
    sampler: CascadeSampler,
    data: Iterable[Tensor],
    samples: int,
    seed: int,
    ranks: Ranks = ALONE,
    progress: Callable[[int], object] = lambda count: None,
) -> dict[str, Any]:
    """The settings to change, from batches of `data` and about as many `samples` of the `sampled_lattice`."""
    small, rows, relaxation = sampled_lattice(model), [], dict[str, Any]()
    for batch in data:
        links = model.pack(batch.to(model.backend.device, model.backend.dtype))
        require_group(links)
        rows.append(_Observables(small)(links))
        if sampler.relax_steps is None and not model.theory.is_known and not relaxation:
            with model.evaluating():
                relaxation = _with_relaxation(model, sampler, links)
    measured = np.concatenate(rows)
    count = len(measured) * links.lattice.sites / small.sites
    plain = _Trials(model.on(small), sampler, seed, ranks, progress)
    # A force that is poorly learned does more harm in a relaxation than the grid does.
    for added in [relaxation] * bool(relaxation) + [{}]:
        trials = replace(plain, sampler=replace(sampler, **added))
        if (change := _best_change(trials, measured, count, samples, plain)) is not None:
            return added | trials.settings(change) | {"tuned_on": _Observables(small).names}
    return {}

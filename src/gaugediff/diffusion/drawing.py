"""Samples from a model, as tensors with their cost."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.diffusion.sampler import Sampler
from gaugediff.diffusion.score import Score
from gaugediff.diffusion.weights import effective_fraction
from gaugediff.fields.cost import count_staples, uncounted
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.networks.method import PLAIN_METHOD, Method
from gaugediff.physics.observables import measure, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.problems import Diverged, InputError

__all__ = ["TRACED_TIMES", "SampleSet", "Tracer", "build_sampler", "draw", "draw_batch"]

TRACED_TIMES = 16


@dataclass(frozen=True, repr=False, eq=False)
class SampleSet:
    """Independent samples. Averages over them need the weights, if there are any."""

    theory: Theory
    links: Tensor
    """Complex (B, *L, D, N, N), on the CPU."""
    log_weights: Tensor | None
    """float64 (B,), if the sampler gives any. Their exponentials average to Z."""
    staples: float
    """Staple sums for one sample. NaN if the network's or the sampler's work cannot be counted."""
    seconds: float
    """For one sample."""
    _method: Method = PLAIN_METHOD  # for a verdict's advice
    _tuned_on: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.links)

    def __repr__(self) -> str:
        weights = "without weights"
        if self.log_weights is not None:
            weights = f"effective sample size {effective_fraction(self.log_weights.numpy())[0]:.0%}"
        staples = "uncounted" if math.isnan(self.staples) else f"{self.staples:.0f}"
        cost = f"{staples} staple sums and {float(f'{1e3 * self.seconds:.3g}'):g} ms each"
        return f"<{len(self)} samples of {self.theory}; {weights}; {cost}>"

    def require_finite(self) -> None:
        weights = self.log_weights
        if not self.links.isfinite().all() or (weights is not None and not (weights < math.inf).all()):
            raise Diverged(
                "the sampler diverged: take more sampler.steps, or train with a lower learning_rate"
            )

    def require_weights(self, expected: bool) -> None:
        """Refuse a batch that has weights where the sampler's others have none, or the reverse."""
        if (self.log_weights is not None) != expected:
            raise InputError(
                "the sampler gave log weights for some batches and not for others: "
                "it must return them always or never"
            )


class Tracer:
    """An observer that measures the standard observables at about `TRACED_TIMES` times of a run."""

    def __init__(self, steps: int) -> None:
        self.steps, self.calls = steps, 0
        self.times: list[float] = []
        self.rows: list[np.ndarray] = []

    def __call__(self, t: float, links: Field) -> None:
        if self.calls % math.ceil(self.steps / TRACED_TIMES) == 0 or self.calls >= self.steps:
            self.times.append(float(t))
            self.rows.append(np.stack(list(measure(links, standard_observables(links.lattice)).values())))
        self.calls += 1


@torch.no_grad()
def draw_batch(
    model: Score,
    sampler: Sampler,
    count: int,
    rng: torch.Generator,
    *observers: Callable[[float, Field], object],
) -> SampleSet:
    """Reverse diffusion from a Haar start. The observers' work is no part of the cost."""
    theory, aside = model.theory, 0.0

    def observe(t: float, links: Field) -> None:
        nonlocal aside
        begun = time.perf_counter()
        with uncounted():
            for observer in observers:
                observer(t, links)
        aside += time.perf_counter() - begun

    start = time.perf_counter()
    with count_staples() as cost, model.evaluating():
        haar = partial(model.backend.haar, theory.group, theory.lattice, count, rng)
        if type(sampler).__call__ is Sampler.__call__:
            samples = sampler.run_from(model, haar, rng, observe)
        else:  # a user's subclass has its own
            samples = sampler(model, haar(), rng, observe)
    links, weights = samples.links.unpack().cpu(), samples.log_weights
    seconds = (time.perf_counter() - start - aside) / count
    return SampleSet(
        theory,
        links,
        None if weights is None else weights.cpu(),
        cost.per_sample(theory.lattice, count) or (0.0 if theory.is_matrix_model else math.nan),
        seconds,
        model.method,
        getattr(sampler, "tuned_on", ()),
    )


def draw(
    model: Score, sampler: Sampler, count: int, seed: int, batch_size: int, stream: str = "sample"
) -> SampleSet:
    """`count` samples, with one random stream for each batch."""
    batches: list[SampleSet] = []
    for first in range(0, count, batch_size):
        rng = generator(seed, stream, first // batch_size, device=model.backend.device)
        batches.append(draw_batch(model, sampler, min(batch_size, count - first), rng))
        batches[-1].require_weights(batches[0].log_weights is not None)
    weights = [batch.log_weights for batch in batches if batch.log_weights is not None]
    return replace(
        batches[0],
        links=torch.cat([batch.links for batch in batches]),
        log_weights=torch.cat(weights) if weights else None,
        staples=sum(batch.staples * len(batch) for batch in batches) / count,
        seconds=sum(batch.seconds * len(batch) for batch in batches) / count,
    )

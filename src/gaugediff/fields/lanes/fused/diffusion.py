"""The fused operations of the `diffusion` layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import Kernel
from gaugediff.fields.lanes.fused.shared import fused, require_moments, sweep, sweep_tasks, totals
from gaugediff.fields.lanes.kernels import dynamics, matching, moments, sweeps
from gaugediff.fields.lanes.kernels.operation import refuse_gradients
from gaugediff.fields.lanes.layout.arrays import Sums, copied, to_lanes
from gaugediff.fields.lanes.layout.tasks import tasks_of

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


@fused
def runge_kutta_stage(
    links: LaneField, total: LaneField, step: LaneField, stage: LaneField, ahead: float, weight: float
) -> tuple[LaneField, LaneField]:
    sums, operands = links._empty(), (links, total, step, stage, float(ahead), float(weight))
    return links._make(dynamics.runge_kutta_stage, sums, *operands, links._phase), sums


@fused
def kinetic_step(
    links: LaneField, momentum: LaneField, score: LaneField, noise: LaneField, *factors: float
) -> tuple[LaneField, LaneField]:
    after, given = links._empty(), (links, momentum, score, noise, *map(float, factors))
    return links._make(dynamics.kinetic_step, after, *given, links._phase), after


@fused
def random_walk(links: LaneField, deviations: Tensor, rng: torch.Generator) -> tuple[LaneField, LaneField]:
    if not len(deviations):
        raise ValueError("a random walk needs at least one step")
    refuse_gradients(deviations)
    total, factors = links._empty(), to_lanes(links._for_each(deviations.T, len(deviations)), links._width)
    states = links._states(rng, None, len(deviations))
    arguments = total, links, states, factors, links._phase
    return links._make(dynamics.random_walk, *arguments, tasks=len(states)), total


@fused
def blend(
    noisy: LaneField, links: LaneField, force: LaneField, trust: Tensor, gamma: LaneField, share: Tensor
) -> LaneField:
    return noisy._make(matching.blend, noisy, links, force, noisy._factor(trust), gamma, noisy._factor(share))


@fused
def squares(score: LaneField, target: LaneField) -> tuple[Tensor, Tensor]:
    score._require_constant(target)
    both = score._by_configuration(matching.Squares.run(score.data, target.data, score._filled))
    return both[:, 0], both[:, 1]


def _guided(
    kernel: Kernel, links: LaneField, drift: LaneField, noise: LaneField, weights: Tensor, *shape: int
) -> tuple[LaneField, LaneField, Tensor]:
    if (own := links.thickened(2)) is not links:  # the links of a cell must share no plaquette
        moved, steps, logs = _guided(kernel, own, drift.thickened(2), noise.thickened(2), weights, *shape)
        return links.with_matrices(moved.matrices()), links.with_matrices(steps.matrices()), logs
    links._charge()
    refuse_gradients(weights)
    factors = to_lanes(links._for_each(weights, *shape), links._width)
    steps, sums = (
        links._with(copied(drift.data)),
        Sums(links.data, len(links.data) * sweep_tasks(links, "torch")),
    )
    arguments = steps, sums.cells.reshape(len(links.data), -1), noise, factors, links._phase
    return sweep(kernel, links, "torch", *arguments), steps, totals(links, sums)


@fused
def guided_move(
    links: LaneField, drift: LaneField, noise: LaneField, stiffness: Tensor
) -> tuple[LaneField, LaneField, Tensor]:
    return _guided(sweeps.guided_move, links, drift, noise, stiffness)


@fused
def curved_move(
    links: LaneField, drift: LaneField, noise: LaneField, weights: Tensor
) -> tuple[LaneField, LaneField, Tensor]:
    return _guided(sweeps.curved_move, links, drift, noise, weights, 3)


@fused
def moment_overlaps(field: LaneField, score: LaneField) -> Tensor:
    require_moments(field, score)
    sums = Sums(score.data, tasks_of(score.data), 3, 4)
    moments.overlaps(len(sums.cells), sums.cells, field.data, *score._operands(score), score._phase)
    lower = score._by_configuration(sums.totals(score._filled)).reshape(-1, 3, 4)
    return torch.cat([lower[..., :3] + lower[..., :3].tril(-1).mT, lower[..., 3:]], 2)

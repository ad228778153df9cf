"""Fast versions of the `fusable` functions of other layers, under their names. Those are the definitions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_FORCE, RECTANGLE_SWEEP
from gaugediff.fields.field import Factor
from gaugediff.fields.group import U
from gaugediff.fields.lanes import dirac, kernels, moments, plaquettes, rectangles, sweeps, tables
from gaugediff.fields.lanes.autograd import (
    Direction,
    Pack,
    Quadratic,
    Sums,
    WeightedStaples,
    from_lanes,
    refuse_gradients,
    tasks_of,
    to_lanes,
)
from gaugediff.fields.lanes.gated import GatedStack
from gaugediff.fields.lanes.launch import cells, rows
from gaugediff.fields.lanes.mixing import Mix
from gaugediff.fields.lanes.stack import Stack
from gaugediff.fields.lanes.tasks import chunks
from gaugediff.fields.lanes.tiling import turns
from gaugediff.fields.spinors import charge_hops, hops, spins

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField

FUSED: dict[str, Callable[..., Any]] = {}


def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    FUSED[function.__name__] = function
    return function


def _copy(field: LaneField) -> Tensor:
    return field.data.clone(memory_format=torch.contiguous_format)


def _totals(field: LaneField, sums: Sums) -> Tensor:
    return field._by_configuration(sums.totals(field._filled)[:, 0])


def _sweep_tasks(links: LaneField, order: str) -> int:
    """The most that a row has at a time."""
    sets, size = tables.sweep(links._tiling, order)
    return chunks(max(map(len, sets)), size)


def _sweep(kernel: Callable[..., None], links: LaneField, order: str, *arguments: Any) -> LaneField:
    refuse_gradients(links.data)
    tiling, moved = links._tiling, links._with(_copy(links))
    (sets, size), (u, *operands) = tables.sweep(tiling, order), links._operands(moved, *arguments)
    loops = links.data.new_empty(len(u) * _sweep_tasks(links, order), 2, *links.data.shape[-2:])
    for chosen in sets:
        kernel(
            len(u) * chunks(len(chosen), size),
            u,
            chosen,
            size,
            loops,
            tables.staples(tiling),
            turns(tiling),
            *operands,
        )
    return moved


# spinors


def _to_lanes(links: LaneField, spinor: Tensor, *shape: int) -> Tensor:
    """(B, *shape, V / 2, spins, N) -> (blocks, *shape, V / 2, cell, lanes)."""
    lattice, n = links.lattice, links.group.n
    refuse_gradients(links.data, links._for_each(spinor, *shape, lattice.sites // 2, spins(lattice), n))
    plain = torch.view_as_real(spinor.to(torch.complex64).resolve_conj()).reshape(links.batch, -1)
    return Pack.run(plain, links._width, True).view(
        -1, *shape, lattice.sites // 2, 2 * n * spins(lattice), links._width
    )


def _from_lanes(links: LaneField, packed: Tensor, like: Tensor) -> Tensor:
    return torch.view_as_complex(links._from_lanes(packed).view(*like.shape, 2))


@_fused
def hop(links: LaneField, spinor: Tensor, parity: int) -> Tensor:
    links = links.whole()
    links._require_alike()
    charge_hops(links, spinor.shape[:2].numel())
    psi = _to_lanes(links, spinor, spinor.shape[1])
    out = torch.empty_like(psi)
    dirac.hop(psi.shape[:2].numel(), rows(out), rows(psi), rows(links.data), hops(links.lattice)[parity])
    return _from_lanes(links, out, spinor)


@_fused
def hop_staples(links: LaneField, left: Tensor, right: Tensor) -> LaneField:
    whole = links.whole()
    packed = (_to_lanes(whole, spinor, 1, 2)[:, 0] for spinor in (left, right))
    staples = whole._make(dirac.staples, *packed, hops(links.lattice), tasks=len(whole.data))
    return staples if whole is links else links.with_matrices(staples.matrices())


@_fused
def conjugate_gradients(
    links: LaneField,
    source: Tensor,
    kappa: float,
    diagonal: complex,
    shift: float,
    tolerance: float,
    limit: int,
) -> tuple[Tensor, Tensor]:
    """M^† M is the product of gamma_5 M with the twist and with its opposite."""
    links = links.whole()
    links._require_alike()
    r, lanes = _to_lanes(links, source, source.shape[1]), links._width
    x, tasks = torch.zeros_like(r), r.shape[:2].numel()
    stages = [
        stage
        for a in (diagonal, diagonal.conjugate())
        for stage in ([0, 0, (1 / a).real, (1 / a).imag, 1], [a.real, a.imag, -(kappa**2), 0, -1])
    ]
    sums, factors = torch.zeros(tasks, 3, 1, lanes, dtype=torch.float64), r.new_zeros(tasks, 2, 1, lanes)
    counts, work = np.zeros((tasks, lanes), np.int64), r.new_zeros(tasks, 4, *r.shape[2:])
    state = (
        rows(x),
        rows(r),
        work,
        sums,
        factors,
        sums.numpy().reshape(tasks, 3, -1),
        factors.numpy().reshape(tasks, 2, -1),
        counts,
    )
    operator = rows(links.data), hops(links.lattice), np.array(stages, np.float32)
    dirac.conjugate_gradients(tasks, *state, *operator, float(shift), float(tolerance), limit)
    iterations = from_lanes(counts.reshape(len(r), -1, lanes), links.batch)
    charge_hops(links, 4 * iterations.sum().item())
    return _from_lanes(links, x, source), iterations


# physics


@_fused
def plaquette_sum(links: LaneField) -> Tensor:
    table = tables.plaquettes(links._tiling)
    if not len(table):
        return NotImplemented
    sums = Sums(links.data, len(links.data) * chunks(len(table)))
    plaquettes.total(len(sums.cells), *links._operands(sums.cells, links, table, turns(links._tiling)))
    return _totals(links, sums)


@_fused
def staple_kick(
    links: LaneField, staples: LaneField, factor: Factor, momentum: LaneField | None = None
) -> LaneField:
    arguments = links, momentum or links, links._factor(factor), momentum is not None, links._phase
    kernels.kick(tasks_of(links.data), *links._operands(staples, *arguments))
    return staples


@_fused
def plaquette_leapfrog(
    links: LaneField, momentum: LaneField, coupling: float, step: Factor, steps: int
) -> tuple[LaneField, LaneField]:
    """In place, so that a block's links, momenta and staples stay in its thread's cache."""
    links, momentum = links.move(momentum, step / 2), links._with(_copy(momentum))
    u, p, tasks = rows(links.data), rows(momentum.data), tasks_of(links.data)
    s, kick = rows(links._empty().data), links._factor(-coupling * step)
    staples = plaquettes.staples.bind(*tables.by_plaquettes(links._tiling, s, u))
    whole, half = (
        kernels.kick_and_move.bind(tasks, u, p, s, kick, links._factor(x), links._phase)
        for x in (step, step / 2)
    )
    links._charge(steps)
    for advance in [whole] * (steps - 1) + [half]:
        staples()
        advance()
    return links, momentum


@_fused
def improved_staples(links: LaneField, plaquette: float, rectangle: float) -> LaneField:
    links._charge(RECTANGLE_FORCE)
    tiling, out = links._tiling, links._with(links.data.new_zeros(links.data.shape))
    (s, u), sites = links._operands(out, links), tiling.tile.sites
    detours = cells(links.data.new_empty(len(u), 4, sites, *links.data.shape[-2:]))
    walk, weights = (tables.plaquettes(tiling), turns(tiling)), (float(plaquette), float(rectangle))
    for plane in range(len(walk[0]) // sites):
        rectangles.detours(len(u) * chunks(sites), detours, u, *walk, plane, *weights)
        rectangles.add_staples(*tables.by_plaquettes(tiling, s, u, detours, plane=plane))
    return out


# montecarlo


@_fused
def distance_from_group(links: LaneField) -> Tensor:
    sums = Sums(links.data, tasks_of(links.data))
    kernels.distance_from_group(len(sums.cells), *links._operands(sums.cells, links, links._phase))
    return _totals(links, sums)


@_fused
def subgroup_sweep(
    links: LaneField, coupling: float, rng: torch.Generator | None, share: float = 0.0
) -> LaneField:
    links._charge(1 + RECTANGLE_SWEEP * bool(share))
    paths = tables.rectangles(links._tiling) if share else np.empty((0, 0, 5), np.int64)
    order = "distant" if share else "independent"
    states = cells(links._states(rng or torch.Generator(), _sweep_tasks(links, order)))
    arguments = states.reshape(len(links.data), -1), paths, float(coupling), float(share), rng is not None
    return _sweep(sweeps.subgroup_sweep, links, order, *arguments, links._phase)


# networks


@_fused
def exchange(
    field: LaneField, places: Sequence[np.ndarray], old: Sequence[LaneField], new: Sequence[LaneField]
) -> LaneField:
    """By sums, which torch scatters several times faster than copies. Taking `old` out first is exact."""
    if any(part._tiling.tiles > 1 or part._width != field._width for part in (field, *old, *new)):
        return NotImplemented
    data = _copy(field)
    for place, before, after in zip(map(torch.from_numpy, places), old, new, strict=True):
        data.index_add_(2, place, before.data, alpha=-1).index_add_(2, place, after.data)
    return field._with(data)


@_fused
def direction(links: LaneField, target: LaneField, factor: Tensor) -> LaneField:
    if links.data.requires_grad or links.channels != 1 or links.data.shape != target.data.shape:
        return NotImplemented
    return links._with(Direction.run(target.data, links.data, links._for_each(factor), links._phase))


@_fused
def weighted_staples(links: LaneField, weights: Tensor) -> LaneField:
    links._charge()
    links._operands(links)
    return links._with(WeightedStaples.run(links.data, links._for_each(weights, 6), links._tiling))


@_fused
def quadratic(field: LaneField, weights: Tensor) -> LaneField:
    field._operands(field)
    return field._with(Quadratic.run(field.data, field._for_each(weights, 3)))


@_fused
def plaquette_moments(links: LaneField) -> LaneField:
    links._charge()
    (u,), out = links._operands(links), links.data.new_empty(len(links.data), 3, *links.data.shape[2:])
    moments.sums(tasks_of(links.data), out, u, tables.staples(links._tiling), turns(links._tiling))
    return links._with(out)


def _require_moments(field: LaneField, like: LaneField) -> None:
    like._operands(like)
    refuse_gradients(field.data)
    if field.channels != 3 or field.data[:, :1].shape != like.data.shape:
        raise ValueError(f"moments {tuple(field.data.shape)} do not fit a field {tuple(like.data.shape)}")


@_fused
def polynomials(field: LaneField, links: LaneField, weights: Tensor) -> tuple[LaneField, LaneField]:
    _require_moments(field, links)
    checked = links._for_each(weights, weights.shape[1], 6)
    force, smeared = moments.Polynomials.run(field.data, links.data, checked, links._phase)
    return links._with(force), links._with(smeared)


@_fused
def layer(field: LaneField, weights: Tensor, base: LaneField | None = None) -> LaneField:
    if weights.shape[2:] != (4 if base is None else 5, field.channels):
        raise ValueError(f"weights {tuple(weights.shape)} do not fit {field.channels} channels")
    return layers(field, weights.flatten(1), [weights.shape[1]], base)


@_fused
def layers(
    field: LaneField, weights: Tensor, outputs: Sequence[int], base: LaneField | None = None
) -> LaneField:
    channels, fixed = (field.channels, *outputs), None if base is None else base.data
    count = sum(map(math.prod, pairwise(channels))) * (4 if base is None else 5)
    single = (field.data.shape[0], 1, *field.data.shape[2:])
    if min(outputs, default=0) < 1 or (fixed is not None and fixed.shape != single):
        raise ValueError(f"expected positive channel counts and a base of one channel, got {channels}")
    field._charge(sum(channels[:-1]))
    return field._with(Stack.run(field.data, field._for_each(weights, count), fixed, channels, field._tiling))


@_fused
def gated_layers(state: LaneField, links: LaneField, weights: Tensor) -> LaneField:
    links._require_alike()
    if links.data.requires_grad:
        return NotImplemented
    count, width, kinds = weights.shape[1], state.channels, 4 if links.group.n == 1 else 8
    if state.data[:, :1].shape != links.data.shape:
        raise ValueError("the state and the links differ in their shape")
    links._charge(count * width)
    checked = links._for_each(weights, count, width, kinds * width + 1)
    return state._with(GatedStack.run(state.data, checked, links.data, links._tiling))


@_fused
def mix_channels(field: LaneField, weights: Tensor) -> LaneField:
    checked = field._for_each(weights, weights.shape[1], field.channels, 2 if weights.shape[3] > 1 else 1)
    return field._with(Mix.run(field.data, checked.expand(-1, -1, -1, 2)))


def _diagonal(field: LaneField, data: Tensor) -> Tensor:
    return data.unflatten(3, (-1, 2))[:, :, :, :: field.group.n + 1]


@_fused
def centre_of(field: LaneField) -> LaneField:
    return replace(field, data=_diagonal(field, field.data).mean(3), group=U(1))


@_fused
def add_to_centre(field: LaneField, numbers: LaneField) -> LaneField:
    data = _copy(field)
    _diagonal(field, data).add_(numbers.data.unsqueeze(3))
    return field._with(data)


# diffusion


@_fused
def runge_kutta_stage(
    links: LaneField, total: LaneField, step: LaneField, stage: LaneField, ahead: float, weight: float
) -> tuple[LaneField, LaneField]:
    sums, operands = links._empty(), (links, total, step, stage, float(ahead), float(weight))
    return links._make(kernels.runge_kutta_stage, sums, *operands, links._phase), sums


@_fused
def random_walk(links: LaneField, deviations: Tensor, rng: torch.Generator) -> tuple[LaneField, LaneField]:
    if not len(deviations):
        raise ValueError("a random walk needs at least one step")
    refuse_gradients(deviations)
    total, factors = links._empty(), to_lanes(links._for_each(deviations.T, len(deviations)), links._width)
    states = links._states(rng, None, len(deviations))
    arguments = total, links, states, factors, links._phase
    return links._make(kernels.random_walk, *arguments, tasks=len(states)), total


def _guided(
    kernel: Callable[..., None], links: LaneField, drift: LaneField, noise: LaneField, factors: np.ndarray
) -> tuple[LaneField, LaneField, Tensor]:
    links._charge()
    steps, sums = links._with(_copy(drift)), Sums(links.data, len(links.data) * _sweep_tasks(links, "torch"))
    arguments = steps, sums.cells.reshape(len(links.data), -1), noise, factors, links._phase
    return _sweep(kernel, links, "torch", *arguments), steps, _totals(links, sums)


@_fused
def guided_move(
    links: LaneField, drift: LaneField, noise: LaneField, stiffness: Tensor
) -> tuple[LaneField, LaneField, Tensor]:
    return _guided(sweeps.guided_move, links, drift, noise, links._factor(stiffness))


@_fused
def curved_move(
    links: LaneField, drift: LaneField, noise: LaneField, weights: Tensor
) -> tuple[LaneField, LaneField, Tensor]:
    refuse_gradients(weights)
    return _guided(
        sweeps.curved_move, links, drift, noise, to_lanes(links._for_each(weights, 3), links._width)
    )


@_fused
def moment_overlaps(field: LaneField, score: LaneField) -> Tensor:
    _require_moments(field, score)
    sums = Sums(score.data, tasks_of(score.data), 3, 4)
    moments.overlaps(len(sums.cells), sums.cells, field.data, *score._operands(score), score._phase)
    lower = score._by_configuration(sums.totals(score._filled)).reshape(-1, 3, 4)
    return torch.cat([lower[..., :3] + lower[..., :3].tril(-1).mT, lower[..., 3:]], 2)

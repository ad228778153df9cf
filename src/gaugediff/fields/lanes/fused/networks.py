"""The fused operations of the `networks` layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gaugediff.fields.footprint import is_giant
from gaugediff.fields.group import U
from gaugediff.fields.lanes.fused.lean import lean_stack
from gaugediff.fields.lanes.fused.shared import fused, require_moments
from gaugediff.fields.lanes.kernels import moments
from gaugediff.fields.lanes.kernels.direction import Direction
from gaugediff.fields.lanes.kernels.gated import GatedStack
from gaugediff.fields.lanes.kernels.halving import Downsample, Upsample
from gaugediff.fields.lanes.kernels.mixing import Mix
from gaugediff.fields.lanes.kernels.packing import Pack
from gaugediff.fields.lanes.kernels.stack import Stack
from gaugediff.fields.lanes.kernels.weighted import Quadratic, WeightedStaples
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import copied, empty
from gaugediff.fields.lanes.layout.stacks import plan_for
from gaugediff.fields.lanes.layout.tasks import tasks_of
from gaugediff.fields.lanes.layout.tiling import turns
from gaugediff.fields.lattice import halves
from gaugediff.fields.transforms import is_traced

if TYPE_CHECKING:
    from gaugediff.fields.lanes.field import LaneField


def _is_whole(fine: LaneField) -> bool:
    return fine._entries == fine.lattice.links and fine._tiling.tiles == 1


@fused
def downsample(fine: LaneField) -> LaneField:
    lattice = halves(fine.lattice)[0]
    if not (_is_whole(fine) and fine._keeps_layout(lattice, lattice.links)):
        return NotImplemented
    return replace(fine, data=Downsample.run(fine.data, fine.lattice), lattice=lattice)


@fused
def upsample(coarse: LaneField, skip: LaneField) -> LaneField:
    (blocks, channels, _, *cell), lattice = skip.data.shape, halves(skip.lattice)[0]
    if not _is_whole(skip) or coarse.data.shape != (blocks, channels, lattice.links, *cell):
        return NotImplemented
    return skip._with(Upsample.run(coarse.data, skip.data, skip.lattice))


@fused
def direction(links: LaneField, target: LaneField, factor: Tensor) -> LaneField:
    if links.data.requires_grad or links.channels != 1 or links.data.shape != target.data.shape:
        return NotImplemented
    return links._with(Direction.run(target.data, links.data, links._for_each(factor), links._phase))


@fused
def weighted_staples(links: LaneField, weights: Tensor) -> LaneField:
    links._charge()
    links._require_constant()
    return links._with(WeightedStaples.run(links.data, links._for_each(weights, 6), links._tiling))


@fused
def quadratic(field: LaneField, weights: Tensor) -> LaneField:
    field._require_constant()
    return field._with(Quadratic.run(field.data, field._for_each(weights, 3)))


@fused
def plaquette_moments(links: LaneField) -> LaneField:
    links._charge()
    (u,), out = links._operands(links), empty(links.data, len(links.data), 3, *links.data.shape[2:])
    moments.sums(tasks_of(links.data), out, u, tables.staples(links._tiling), turns(links._tiling))
    return links._with(out)


@fused
def polynomials(field: LaneField, links: LaneField, weights: Tensor) -> tuple[LaneField, LaneField]:
    require_moments(field, links)
    checked = links._for_each(weights, weights.shape[1], 6)
    force, smeared = moments.Polynomials.run(field.data, links.data, checked, links._phase)
    return links._with(force), links._with(smeared)


@fused
def layer(field: LaneField, weights: Tensor, base: LaneField | None = None) -> LaneField:
    if weights.shape[2:] != (4 if base is None else 5, field.channels):
        raise ValueError(f"weights {tuple(weights.shape)} do not fit {field.channels} channels")
    return layers(field, weights.flatten(1), [weights.shape[1]], base)


@fused
def layers(
    field: LaneField, weights: Tensor, outputs: Sequence[int], base: LaneField | None = None
) -> LaneField:
    if base is not None and base.data.shape != (len(field.data), 1, *field.data.shape[2:]):
        raise ValueError("expected a base of one channel, and else like the input")
    return _stacked(field, weights, [outputs], base)


@fused
def joined_layers(
    field: LaneField,
    others: Sequence[LaneField],
    weights: Tensor,
    outputs: Sequence[int],
    base: LaneField | None,
) -> LaneField:
    if base is None or not is_giant(base.data.nbytes // len(base.data)):
        return NotImplemented
    inputs, like = [x.data for x in (field, *others)], base.data
    if is_traced(like, *inputs, weights):
        return NotImplemented
    if any(x[:, :1].shape != like.shape for x in inputs):
        raise ValueError("expected inputs of one shape, and a base of one channel")
    joined = like.expand(-1, sum(x.shape[1] for x in inputs), -1, -1, -1)
    plan = plan_for(joined, field._filled, (tuple(outputs),), field._tiling, True)
    field._charge(plan.staple_sums)
    return field._with(lean_stack(inputs, field._for_each(weights, plan.weight_count), like, plan))


@fused
def nested_layers(field: LaneField, weights: Tensor, stacks: Sequence[Sequence[int]]) -> LaneField:
    return _stacked(field, weights, stacks) if _is_whole(field) else NotImplemented


def _stacked(
    field: LaneField, weights: Tensor, stacks: Sequence[Sequence[int]], base: LaneField | None = None
) -> LaneField:
    plan = plan_for(field.data, field._filled, tuple(map(tuple, stacks)), field._tiling, base is not None)
    field._charge(plan.staple_sums)
    checked = field._for_each(weights, plan.weight_count)
    return field._with(Stack.run(field.data, checked, base and base.data, plan))


@fused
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


@fused
def mix_channels(field: LaneField, weights: Tensor) -> LaneField:
    checked = field._for_each(weights, weights.shape[1], field.channels, 2 if weights.shape[3] > 1 else 1)
    return field._with(Mix.run(field.data, checked.expand(-1, -1, -1, 2)))


def _site_rows(field: LaneField, factors: Tensor) -> Tensor:
    """(B, channels, D) as a factor for each number of a site, since torch is slow on shorter rows."""
    shape = factors.shape[1], field.lattice.dimension
    lanes = Pack.run(field._for_each(factors, *shape).float().flatten(1).contiguous(), field._width, True)
    return lanes.view(-1, shape[0], 1, shape[1], 1, field._width).repeat(1, 1, 1, 1, field.data.shape[3], 1)


def _by_site(field: LaneField) -> Tensor:
    return field.data.unflatten(2, (-1, field.lattice.dimension))


@fused
def by_direction(field: LaneField, factors: Tensor) -> LaneField:
    return field._with((_by_site(field) * _site_rows(field, factors)).flatten(2, 3))


@fused
def layers_by_direction(
    field: LaneField, weights: Tensor, factors: Tensor, outputs: Sequence[int], base: LaneField | None = None
) -> LaneField:
    pairs = list(pairwise([field.channels, *outputs]))
    rows = iter(_site_rows(field, factors).split([n for pair in pairs for n in pair[: 1 + bool(base)]], 1))
    for own, count in zip(
        weights.split([a * b * (4 + bool(base)) for a, b in pairs], 1), outputs, strict=True
    ):
        field = layers(field._with((_by_site(field) * next(rows)).flatten(2, 3)), own, [count], base)
        if base is not None:
            field = field._with(torch.lerp(_by_site(base), _by_site(field), next(rows)).flatten(2, 3))
    return field


def _diagonal(field: LaneField, data: Tensor) -> Tensor:
    return data.unflatten(3, (-1, 2))[:, :, :, :: field.group.n + 1]


@fused
def centre_of(field: LaneField) -> LaneField:
    return replace(field, data=_diagonal(field, field.data).mean(3), group=U(1))


@fused
def add_to_centre(field: LaneField, numbers: LaneField) -> LaneField:
    data = copied(field.data)
    _diagonal(field, data).add_(numbers.data.unsqueeze(3))
    return field._with(data)

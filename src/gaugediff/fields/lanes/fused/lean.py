"""A stack of layers on fields so large that each copy counts. Its results are those of `kernels.stack`.

It never joins its inputs, and holds only the input and the staples of one layer of one block at a time.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import Array, cells
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.compiler.values import colours
from gaugediff.fields.lanes.kernels.layer import counts, mix
from gaugediff.fields.lanes.kernels.plaquettes import summing
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.stacks import Plan
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunks

_PIECES = 128  # in which the first layer joins its inputs


def _channels(like: Tensor, count: int) -> Tensor:
    return heap.empty(1, count, *like.shape[2:])


def _sum_staples(plan: Plan, out: Tensor, v: Tensor) -> None:
    run([summing(cells(out), cells(v), v.shape[1], plan.tiling)])


def _mix(s: Tensor, v: Tensor, base: Tensor, w: Array) -> Tensor:
    """The layer's output, which replaces the first of the staples `s`."""
    _, _, links, size, width = s.shape
    factors = heap.empty(1, w.shape[1], links, 1, width)
    mix(chunks(links, LAYER_CHUNK), s, factors, v, s, base[:, 0], w, *counts(w, colours(size), False))
    return s[:, : w.shape[1]]


def _joined(channels: Sequence[Tensor], links: slice) -> Tensor:
    pieces = [channel[:, :, links] for channel in channels]
    return torch.cat(pieces, 1, out=_channels(pieces[0], len(pieces)))


def _first_layer(plan: Plan, inputs: Sequence[Tensor], base: Tensor, w: Array) -> Tensor:
    out, links = _channels(base, w.shape[1]), base.shape[2]
    sums = [*out.split(1, 1), *(_channels(base, 1) for _ in inputs[w.shape[1] :])]
    for s, v in zip(sums, inputs, strict=False):
        _sum_staples(plan, s, v)
    size = LAYER_CHUNK * max(plan.threads, chunks(links, _PIECES * LAYER_CHUNK))
    for piece in (slice(first, first + size) for first in range(0, links, size)):
        out[:, :, piece] = _mix(_joined(sums, piece), _joined(inputs, piece), base[:, :, piece], w)
    return out


def _one_block(plan: Plan, inputs: Sequence[Tensor], base: Tensor, weights: Sequence[Array]) -> Tensor:
    v = _first_layer(plan, inputs, base, weights[0])
    for w in weights[1:]:
        _sum_staples(plan, s := _channels(v, max(w.shape[1], v.shape[1])), v)
        v = _mix(s, v, base, w)
    return v


def lean_stack(inputs: Sequence[Tensor], w: Tensor, base: Tensor, plan: Plan) -> Tensor:
    """`Stack` of the joined `inputs`, without gradients."""
    weights = plan.weights.carved(w.float().take(torch.from_numpy(plan.weight_order))).values()
    channels, results = [channel for field in inputs for channel in field.split(1, 1)], []
    for block in (slice(k, k + 1) for k in range(plan.blocks)):
        own = [channel[block] for channel in channels]
        results.append(_one_block(plan, own, base[block], [x[block] for x in weights]))
    return torch.cat(results, out=heap.empty(plan.blocks, *results[0].shape[1:]))

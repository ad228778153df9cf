"""A stack of layers as one differentiable operation. Each pass is one replay of all its kernels."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.threads import Call, threads
from gaugediff.fields.lanes.compiler.values import colours
from gaugediff.fields.lanes.kernels.layer import mix
from gaugediff.fields.lanes.kernels.layer_backward import mix_backward
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.kernels.plaquettes import staples, staples_backward
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.arrays import carve, room
from gaugediff.fields.lanes.layout.tables import by_channels
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunks
from gaugediff.fields.lanes.layout.tiling import Tiling

Shape = tuple[int, ...]


@dataclass(eq=False)
class _Plan:
    """The arrays of a stack, for an input of this shape. `keep` is whether there will be a backward pass."""

    blocks: int
    links: int
    size: int
    width: int
    batch: int
    channels: tuple[int, ...]
    tiling: Tiling
    has_base: bool
    keep: bool
    workers: int

    @property
    def together(self) -> int:
        """The blocks that are worked on at one time. The next ones find their scratch space in the cache."""
        return self.blocks if self.blocks % self.workers else self.workers

    @property
    def turns(self) -> list[slice]:
        return [slice(first, first + self.together) for first in range(0, self.blocks, self.together)]

    @property
    def chunks(self) -> int:
        """The tasks of a layer for one block."""
        return chunks(self.links, LAYER_CHUNK)

    def field(self, blocks: int, channels: int) -> Shape:
        """Without the spare link, all channels would compete for the same sets of the cache."""
        return blocks, channels, self.links + 1, self.size

    @cached_property
    def layers(self) -> list[Shape]:
        """For each layer its output, the factors that normalise it, the staples of its input, and its mean.

        The backward pass needs them all. Without one, two sets take turns, and outputs replace the staples.
        """
        first, *inner, last = self.channels
        blocks, sizes = self.blocks, list(zip([*inner, 0], [*inner, last], [first, *inner], strict=True))
        if not self.keep:
            blocks, sizes = self.together, [(0, max([*inner, last]), max([first, *inner]))] * len(sizes[:2])
        means = blocks, self.links * (self.keep and not self.has_base), self.size
        return [
            shape
            for stored, outputs, inputs in sizes
            for shape in (
                self.field(blocks, stored),
                (blocks, outputs, self.links, 1),
                self.field(blocks, inputs),
                means,
            )
        ]

    @cached_property
    def scratch(self) -> list[Shape]:
        """Of the backward pass: the direction of the staples, and a gradient that each layer replaces."""
        return [self.field(self.together, max(self.channels))] * 2

    def weights(self, rows: int) -> list[Shape]:
        return [(rows, outputs, 4 + self.has_base, inputs, 1) for inputs, outputs in pairwise(self.channels)]

    @cached_property
    def order(self) -> Tensor:
        """Takes flattened weights (B, all) to the arrays of `weights`. Spare lanes repeat the last row."""
        counts = [room(1, [shape]) for shape in self.weights(1)]
        rows = np.arange(self.blocks * self.width).clip(max=self.batch - 1).reshape(self.blocks, 1, -1)
        columns = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1], dtype=int))
        return torch.from_numpy(np.concatenate([(rows * sum(counts) + x[:, None]).ravel() for x in columns]))

    @cached_property
    def gradient_order(self) -> Tensor:
        """The way back: from the arrays of `weights` with a row for each task, to (chunks, B, all)."""
        sizes = [room(self.width, [shape]) for shape in self.weights(self.blocks * self.chunks)]
        parts = [
            x.view(self.blocks, self.chunks, -1, self.width) for x in torch.arange(sum(sizes)).split(sizes)
        ]
        return torch.cat(parts, 2).permute(1, 0, 3, 2).flatten(1, 2)[:, : self.batch].contiguous()


_plan = lru_cache(256)(_Plan)


@Replayed
def _forward(
    result: Tensor, memory: Tensor, v: Tensor, base: Tensor | None, w: Tensor, plan: _Plan
) -> list[Call]:
    arrays, weights = carve(memory, plan.width, plan.layers), carve(w, plan.width, plan.weights(plan.blocks))
    calls, tasks = [], plan.together * plan.chunks
    for turn in plan.turns:
        field, own = cells(v)[turn], [x[turn] for x in arrays] if plan.keep else arrays
        for k, channels in enumerate(plan.channels[:-1]):
            out, factors, s, mean = own[4 * k % len(own) :][:4]
            out = cells(result)[turn] if k == len(weights) - 1 else out if plan.keep else s
            b = mean if base is None else cells(base)[turn, 0]
            calls += [
                staples.bind(*by_channels(plan.tiling, channels, s, field)),
                mix.bind(tasks, out, factors, field, s, b, weights[k][turn], colours(plan.size)),
            ]
            field = out
    return calls


@Replayed
def _backward(
    dv: Tensor | None,
    dbase: Tensor | None,
    dw: Tensor,
    scratch: Tensor,
    gradient: Tensor,
    result: Tensor,
    memory: Tensor,
    v: Tensor,
    base: Tensor | None,
    w: Tensor,
    plan: _Plan,
) -> list[Call]:
    arrays, weights = carve(memory, plan.width, plan.layers), carve(w, plan.width, plan.weights(plan.blocks))
    direction, spare = carve(scratch, plan.width, plan.scratch)
    fields = [cells(v), *arrays[:-4:4], cells(result)]
    dws, calls = carve(dw, plan.width, plan.weights(plan.blocks * plan.chunks)), []
    for turn in plan.turns:
        dout, tasks = cells(gradient)[turn], slice(turn.start * plan.chunks, turn.stop * plan.chunks)
        for k in reversed(range(len(weights))):
            factors, s, mean = (x[turn] for x in arrays[4 * k + 1 : 4 * k + 4])
            for_inputs, inputs = k > 0 or dv is not None, fields[k][turn]
            dinputs = cells(dv)[turn] if k == 0 and dv is not None else spare
            b = mean if base is None else cells(base)[turn, 0]
            written = dinputs, direction, b if dbase is None else cells(dbase)[turn, 0], dws[k][tasks]
            saved = fields[k + 1][turn], factors, inputs, s, b, weights[k][turn]
            flags = colours(plan.size), for_inputs, for_inputs if base is None else dbase is not None
            calls.append(mix_backward.bind(plan.together * plan.chunks, *written, dout, *saved, *flags))
            if for_inputs:
                walk = by_channels(plan.tiling, plan.channels[k], dinputs, inputs, direction)
                calls.append(staples_backward.bind(*walk))
            dout = dinputs
    return calls


class Stack(Operation):
    """`networks.operations.layers` on packed fields, with plain weights (B, all weights)."""

    @staticmethod
    def forward(
        ctx: Any, v: Tensor, w: Tensor, base: Tensor | None, channels: tuple[int, ...], tiling: Tiling
    ) -> Tensor:
        blocks, _, *cell = v.shape
        plan = _plan(blocks, *cell, len(w), channels, tiling, base is not None, ctx is not None, threads())
        weights = w.detach().float().take(plan.order)
        result, memory = heap.empty(blocks, channels[-1], *cell), heap.floats(room(plan.width, plan.layers))
        _forward(plan.together, tensors := (result, memory, v, base, weights), plan)
        remember(ctx, *tensors, plan=plan)
        return result

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (_, _, v, base, _), (for_v, _, for_base, *_) = (saved := ctx.saved_tensors), ctx.needs_input_grad
        plan, width = ctx.plan, v.shape[-1]
        dv = heap.empty(*v.shape) if for_v else None
        dbase = heap.empty(*base.shape).zero_() if for_base else None
        dw = v.new_zeros(room(width, plan.weights(plan.blocks * plan.chunks)))
        scratch = heap.floats(room(width, plan.scratch))
        _backward(plan.together, (dv, dbase, dw, scratch, gradient, *saved), plan)
        return dv, dw.take(plan.gradient_order).sum(0), dbase, None, None

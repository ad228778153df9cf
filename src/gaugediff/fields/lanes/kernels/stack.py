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
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.values import colours
from gaugediff.fields.lanes.kernels.layer import mix, mix_backward
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.kernels.plaquettes import staples, staples_backward
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.arrays import carve, from_lanes, room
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

    @property
    def tasks(self) -> int:
        return self.blocks * chunks(self.links, LAYER_CHUNK)

    def field(self, channels: int) -> Shape:
        """Without the spare link, all channels would compete for the same sets of the cache."""
        return self.blocks, channels, self.links + 1, self.size

    @cached_property
    def layers(self) -> list[Shape]:
        """For each layer its output, the factors that normalise it, the staples of its input, and its mean.

        The backward pass needs them all. Without one, two sets take turns, and share their staples.
        """
        first, *inner, last = self.channels
        sizes = list(zip([first, *inner], [*inner, 0], [*inner, last], strict=True))
        if not self.keep:
            inputs, stored, outputs = map(max, zip(*sizes, strict=True))
            sizes = [(inputs, stored, outputs), (0, stored, outputs)]
        means = self.blocks, self.links * (self.keep and not self.has_base), self.size
        return [
            shape
            for inputs, stored, outputs in sizes
            for shape in (
                self.field(stored),
                (self.blocks, outputs, self.links, 1),
                self.field(inputs),
                means,
            )
        ]

    @cached_property
    def scratch(self) -> list[Shape]:
        """Of the backward pass."""
        return [self.field(max(self.channels))] * 3

    def weights(self, rows: int) -> list[Shape]:
        return [(rows, outputs, 4 + self.has_base, inputs, 1) for inputs, outputs in pairwise(self.channels)]

    @cached_property
    def order(self) -> np.ndarray:
        """Takes flattened weights (B, all) to the arrays of `weights`. Spare lanes repeat the last row."""
        counts = [room(1, [shape]) for shape in self.weights(1)]
        rows = np.arange(self.blocks * self.width).clip(max=self.batch - 1).reshape(self.blocks, 1, -1)
        columns = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1], dtype=int))
        return np.concatenate([(rows * sum(counts) + own[:, None]).ravel() for own in columns])


_plan = lru_cache(256)(_Plan)


@Replayed
def _forward(
    result: Tensor, memory: Tensor, v: Tensor, base: Tensor | None, w: Tensor, plan: _Plan
) -> list[Call]:
    arrays, weights = carve(memory, plan.width, plan.layers), carve(w, plan.width, plan.weights(plan.blocks))
    field, calls = cells(v), []
    for k, own in enumerate(weights):
        out, factors, s, mean = arrays[4 * (k if plan.keep else k % 2) :][:4]
        out, s = cells(result) if own is weights[-1] else out, s if plan.keep else arrays[2]
        b = mean if base is None else cells(base)[:, 0]
        calls += [
            staples.bind(*by_channels(plan.tiling, plan.channels[k], s, field)),
            mix.bind(plan.tasks, out, factors, field, s, b, own, colours(plan.size)),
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
    direction, *spare = carve(scratch, plan.width, plan.scratch)
    fields, dws = [cells(v), *arrays[:-4:4], cells(result)], carve(dw, plan.width, plan.weights(plan.tasks))
    dout, calls = cells(gradient), []
    for k in reversed(range(len(weights))):
        for_inputs, (factors, s, mean) = k > 0 or dv is not None, arrays[4 * k + 1 : 4 * k + 4]
        dinputs = cells(dv) if k == 0 and dv is not None else spare[k % 2]
        b = mean if base is None else cells(base)[:, 0]
        written = dinputs, direction, b if dbase is None else cells(dbase)[:, 0], dws[k]
        saved = fields[k + 1], factors, fields[k], s, b, weights[k]
        flags = colours(plan.size), for_inputs, for_inputs if base is None else dbase is not None
        calls.append(mix_backward.bind(plan.tasks, *written, dout, *saved, *flags))
        if for_inputs:
            walk = by_channels(plan.tiling, plan.channels[k], dinputs, fields[k], direction)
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
        plan = _plan(blocks, *cell, len(w), channels, tiling, base is not None, ctx is not None)
        weights = torch.from_numpy(np.asarray(w.numpy(force=True), np.float32).take(plan.order))
        result, memory = heap.empty(blocks, channels[-1], *cell), heap.floats(room(plan.width, plan.layers))
        _forward(blocks, tensors := (result, memory, v, base, weights), plan)
        remember(ctx, *tensors, plan=plan)
        return result

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (_, _, v, base, _), (for_v, _, for_base, *_) = (saved := ctx.saved_tensors), ctx.needs_input_grad
        plan, width = ctx.plan, v.shape[-1]
        dv = heap.empty(*v.shape) if for_v else None
        dbase = heap.empty(*base.shape).zero_() if for_base else None
        dw, scratch = (
            v.new_zeros(room(width, plan.weights(plan.tasks))),
            heap.floats(room(width, plan.scratch)),
        )
        _backward(plan.blocks, (dv, dbase, dw, scratch, gradient, *saved), plan)
        by_task = plan.blocks, plan.tasks // plan.blocks, -1, width
        parts = [x.view(np.float32).reshape(by_task) for x in carve(dw, width, plan.weights(plan.tasks))]
        return dv, from_lanes(np.concatenate(parts, 2).sum(1), plan.batch), dbase, None, None

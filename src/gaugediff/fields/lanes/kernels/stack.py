"""Stacks of layers as one differentiable operation. Each pass is one replay of all its kernels."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.devices import on_device
from gaugediff.fields.lanes.compiler.launch import Array, cells, numbers_of
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.values import colours
from gaugediff.fields.lanes.kernels.halving import merging, splitting, upsample_backward
from gaugediff.fields.lanes.kernels.layer import counts, mix
from gaugediff.fields.lanes.kernels.layer_backward import mix_backward
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.kernels.plaquettes import adding_gradient, summing
from gaugediff.fields.lanes.layout.arrays import empty, from_lanes
from gaugediff.fields.lanes.layout.stacks import Plan, Step
from gaugediff.fields.lanes.layout.targets import WARPS, by_target


class _Turn:
    """The arrays and the calls for some of the blocks."""

    def __init__(
        self,
        plan: Plan,
        turn: slice,
        result: Tensor,
        memory: Tensor,
        v: Tensor,
        base: Tensor | None,
        w: Tensor,
    ) -> None:
        self.plan, self.turn = plan, turn
        arrays = plan.forward.carved(memory)
        self.arrays = {name: x[turn] for name, x in arrays.items()} if plan.keep else arrays
        self.fields = [cells(v)[turn], *(self.arrays[x.place] for x in plan.steps[:-1]), cells(result)[turn]]
        self.base = None if base is None else cells(base)[turn, 0]
        self.weights = plan.weights.carved(w)

    def _skip(self, up: int) -> Array:
        """The last field before that step on its own lattice."""
        steps = self.plan.steps
        return self.fields[1 + max(k for k in range(up) if steps[k].tiling == steps[up].tiling)]

    def _base(self, step: Step) -> Array:
        return self.arrays["mean", step.place] if self.base is None else self.base

    def _layer(self, k: int, step: Step) -> tuple[Any, ...]:
        """The arguments that `mix` and `mix_backward` share."""
        factors, s = self.arrays["factors", step.place], self.arrays[self.plan.staples_of(step)]
        before, after = self.fields[k : k + 2]
        return after, factors, before, s, self._base(step), self.weights[k][self.turn]

    def _counts(self, k: int, backward: bool) -> Sequence[int]:
        return counts(self.weights[k], colours(self.plan.size), backward)

    def forward(self) -> Iterator[Call]:
        for k, step in enumerate(self.plan.steps):
            before, after = self.fields[k : k + 2]
            if step.kind == "down":
                yield merging(self.plan.steps[k - 1].tiling.lattice, step.inputs, after, before, before)
            elif step.kind == "up":
                yield splitting(step.tiling.lattice, step.inputs, after, before, self._skip(k))
            else:
                s = self.arrays[self.plan.staples_of(step)]
                yield summing(s, before, step.inputs, step.tiling)
                yield mix.bind(len(after) * step.chunks, *self._layer(k, step), *self._counts(k, False))

    def backward(
        self, dv: Tensor | None, dbase: Tensor | None, dw: Tensor, scratch: Tensor, gradient: Tensor
    ) -> Iterator[Call]:
        plan, turn, dout = self.plan, self.turn, cells(gradient)[self.turn]
        arrays, dws = plan.backward.carved(scratch), plan.gradients.carved(dw)
        spare: dict[Hashable, list[Array]] = {
            step.tiling: [arrays[step.tiling, which] for which in range(2)] for step in plan.steps
        }
        for k, step in reversed(list(enumerate(plan.steps))):
            before, tiling = self.fields[k], plan.steps[max(0, k - 1)].tiling
            dinput, direction = spare[tiling]
            if step.kind == "up":  # the skip's gradient waits in the array that is not in use
                fields = dinput, spare[step.tiling][1], dout, before, self._skip(k)
                yield from upsample_backward(step.tiling.lattice, step.inputs, *fields)
            elif step.kind == "down":
                spare[tiling].reverse()
                yield splitting(tiling.lattice, step.inputs, dinput := direction, dout, before, add=True)
            else:
                for_inputs, shared = k > 0 or dv is not None, (*self._layer(k, step), *self._counts(k, True))
                dinput = cells(dv)[turn] if k == 0 and dv is not None else dinput
                own = dws[k][turn.start * step.chunks : turn.stop * step.chunks]
                written = dinput, direction, self._base(step) if dbase is None else cells(dbase)[turn, 0], own
                for_base = for_inputs if self.base is None else dbase is not None
                yield mix_backward.bind(len(own), *written, dout, *shared, for_inputs, for_base)
                if for_inputs:
                    yield adding_gradient(dinput, before, direction, step.inputs, tiling)
            dout = dinput


@Replayed
def _forward(*arguments: Any) -> list[Call]:
    """Of the tensors of a `_Turn`, and the plan."""
    *tensors, plan = arguments
    return [call for turn in plan.turns for call in _Turn(plan, turn, *tensors).forward()]


@Replayed
def _backward(*arguments: Any) -> list[Call]:
    """The same, after the five tensors of `_Turn.backward`."""
    *tensors, plan = arguments
    return [call for turn in plan.turns for call in _Turn(plan, turn, *tensors[5:]).backward(*tensors[:5])]


@by_target
def _summed(_: int, dw: Tensor, plan: Plan) -> Tensor:
    """The gradients of the plain weights, from those of each task."""
    summed = np.bincount(plan.gradient_targets, dw.numpy()).astype(np.float32)
    return torch.from_numpy(summed.reshape(-1, plan.weight_count)[: plan.batch])


@WARPS.replaces(_summed)
def _summed_for_warps(width: int, dw: Tensor, plan: Plan) -> Tensor:
    """Layer by layer, since a GPU's `index_add` has no fixed order."""
    parts = [
        numbers_of(x).flatten(1, -2).unflatten(0, (plan.blocks, -1))
        for x in plan.gradients.carved(dw).values()
    ]
    return from_lanes(torch.cat([part.sum(1) for part in parts], 1), plan.batch)


class Stack(Operation):
    """`networks.operations.nested_layers` on packed fields, with plain weights (B, all weights)."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, w: Tensor, base: Tensor | None, plan: Plan) -> Tensor:
        plan = plan if ctx is None else plan.keeping
        result = empty(v, len(v), plan.steps[-1].outputs, *v.shape[2:])
        weights = w.float().take(on_device(plan.weight_order, w.device))
        tensors = result, empty(v, plan.forward.room), v, base, weights
        _forward(plan.together, tensors, plan)
        remember(ctx, *tensors, plan=plan)
        return result

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (_, _, v, base, _), (for_v, _, for_base, *_) = (saved := ctx.saved_tensors), ctx.needs_input_grad
        plan = ctx.plan
        dv = empty(v) if for_v else None
        dbase = empty(base).zero_() if for_base else None
        scratch, dw = empty(v, plan.backward.room), v.new_zeros(plan.gradients.room)
        _backward(plan.together, (dv, dbase, dw, scratch, gradient, *saved), plan)
        return dv, _summed(plan.width, dw, plan), dbase, None

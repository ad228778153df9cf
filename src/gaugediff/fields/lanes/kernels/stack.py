"""A stack of layers as one differentiable operation.

A kernel pushes the interpreter out of the CPU's cache, which makes Python after it several times slower.
So all calls of a pass are prepared first, on NumPy views, and then run back to back.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.compiler.values import colours
from gaugediff.fields.lanes.kernels import plaquettes
from gaugediff.fields.lanes.kernels.layer import mix, mix_backward
from gaugediff.fields.lanes.kernels.operation import Operation, first_order
from gaugediff.fields.lanes.layout import heap, tables
from gaugediff.fields.lanes.layout.arrays import allocate, carve, from_lanes, to_lanes
from gaugediff.fields.lanes.layout.tables import by_rows
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunks
from gaugediff.fields.lanes.layout.tiling import Tiling, turns

_NO_TABLE = np.empty((0, 1, 6), np.uint32)
_FLOAT = np.dtype(np.float32)


def _narrow(field: np.ndarray, channels: int) -> np.ndarray:
    """The same memory as a field with fewer channels."""
    return np.ndarray((len(field), channels, field.shape[2]), field.dtype, field)


def _by_layer(lanes: np.ndarray, channels: Sequence[int], kinds: int) -> list[np.ndarray]:
    """Cells (blocks, all weights) -> (blocks, outputs, kinds, inputs) for each layer."""
    weights, start = [], 0
    for inputs, outputs in pairwise(channels):
        stop = start + outputs * kinds * inputs
        weights.append(lanes[:, start:stop].reshape(-1, outputs, kinds, inputs).copy())
        start = stop
    return weights


def _run(calls: list[Callable[[], None]]) -> None:
    for call in calls:
        call()


class Stack(Operation):
    """`networks.operations.layers` on packed fields, with plain weights (B, all weights)."""

    @staticmethod
    def forward(
        ctx: Any, v: Tensor, w: Tensor, base: Tensor | None, channels: Sequence[int], tiling: Tiling
    ) -> Tensor:
        (blocks, _, links, size, width), keep = v.shape, ctx is not None
        each, most, last = chunks(links, LAYER_CHUNK), max(channels), len(channels) - 2
        tasks = blocks * each
        # Link by link, staples take four products rather than three in 2D, but need no trip to memory.
        by_link = tiling.lattice.dimension == 2 and not keep
        table = tables.staples(tiling) if by_link else _NO_TABLE
        shapes: list[Sequence[int]] = [(tasks, most, 2), (tasks, size)]
        # The backward pass needs every layer's fields. Without one, two sets take turns.
        for k, (inputs, outputs) in enumerate(pairwise(channels) if keep else [(most, most)] * 2):
            shapes += [
                (blocks, 0 if keep and k == last else outputs, links, size),
                (blocks, outputs, links, 1),
                (blocks, inputs if keep or k == 0 else 0, each if by_link else links, size),
                (blocks, 0 if base is not None else links if keep else each, size),
            ]
        memory, (traces, mixtures, *arrays) = allocate(width, shapes)
        result = heap.empty(blocks, channels[-1], links, size, width)
        weights = _by_layer(to_lanes(w, width), channels, 4 if base is None else 5)
        fixed, field, calls = None if base is None else cells(base)[:, 0], cells(v), []
        for k, (inputs, outputs) in enumerate(pairwise(channels)):
            out, factors, s, mean = arrays[4 * (k if keep else k % 2) :][:4]
            out, s = cells(result) if k == last else _narrow(out, outputs), s if keep else arrays[2]
            s = _narrow(s, inputs)
            if not by_link:
                calls.append(plaquettes.staples.bind(*by_rows(tiling, s, field)))
            operands = out, factors, field, s, mean if fixed is None else fixed, weights[k]
            calls.append(mix.bind(tasks, *operands, traces, mixtures, table, turns(tiling), colours(size)))
            field = out
        _run(calls)
        if keep:
            ctx.save_for_backward(v, base, result, memory)
            ctx.plan = channels, tiling, shapes, weights, len(w)
        return result

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (v, base, result, memory), (channels, tiling, shapes, weights, batch) = ctx.saved_tensors, ctx.plan
        (blocks, _, links, size, width), (for_v, _, for_base, *_) = v.shape, ctx.needs_input_grad
        arrays, tasks, most = carve(memory, width, shapes)[2:], shapes[0][0], max(3, *channels)
        fields = [cells(v), *arrays[:-4:4], cells(result)]
        scratch = [(tasks, 2, most, 2), (tasks, 3, most, size), *[(blocks, max(channels), links, size)] * 3]
        _, (numbers, matrices, directions, *spare) = allocate(width, scratch)
        dv = heap.empty(*v.shape) if for_v else None
        dbase = heap.empty(*base.shape).zero_() if for_base else None
        dws = [np.zeros((tasks, *w.shape[1:]), w.dtype) for w in weights]
        dout, calls = cells(gradient), []
        for k in reversed(range(len(weights))):
            for_inputs, (factors, s, b) = k > 0 or for_v, arrays[4 * k + 1 : 4 * k + 4]
            dinputs = cells(dv) if k == 0 and dv is not None else _narrow(spare[k % 2], channels[k])
            direction, b = _narrow(directions, channels[k]), b if base is None else cells(base)[:, 0]
            written = dinputs, direction, b if dbase is None else cells(dbase)[:, 0], dws[k]
            saved = fields[k + 1], factors, fields[k], s, b, weights[k]
            flags = colours(size), for_inputs, for_inputs if base is None else for_base
            calls.append(mix_backward.bind(tasks, *written, dout, *saved, numbers, matrices, *flags))
            if for_inputs:
                calls.append(
                    plaquettes.staples_backward.bind(*by_rows(tiling, dinputs, fields[k], direction))
                )
            dout = dinputs
        _run(calls)
        sums = np.concatenate([dw.view(_FLOAT).reshape(blocks, tasks // blocks, -1, width) for dw in dws], 2)
        return dv, from_lanes(sums.sum(1), batch), dbase, None, None

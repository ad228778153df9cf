"""Between (B, entries) and (blocks, entries, lanes), by transposing squares of lanes x lanes."""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import store
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, numbers_of
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import INT
from gaugediff.fields.lanes.kernels.operation import Operation, remember
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.targets import WARPS, by_target
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, chunks


@formula
def _transpose(out: Cell, square: Cell) -> None:
    """log2(lanes) perfect shuffles."""
    width, half = square.size, square.size // 2
    vectors = [square.read(index) for index in range(width)]
    for _ in range(width.bit_length() - 1):
        masks = [[start + k // 2 + k % 2 * width for k in range(width)] for start in (0, half)]
        vectors = [
            square.builder.shuffle_vector(a, b, ir.VectorType(INT, width)(mask))
            for a, b in zip(vectors[:half], vectors[half:], strict=True)
            for mask in masks
        ]
    for index, vector in enumerate(vectors):
        out.write(index, vector)


@Kernel
def _pack(task: int, out: Array, by_lane: Array, plain: Array, pad: bool) -> None:
    (block, squares), batch, width = chunk(task, out.shape[1], CHUNK), len(plain), by_lane.shape[2]
    for square in squares:
        for lane in range(width):
            index = block * width + lane
            if pad or index < batch:
                store(by_lane[block, square, lane], plain[min(index, batch - 1), square])
        _transpose(out[block, square], out[block, square])


@Kernel
def _unpack(task: int, out: Array, scratch: Array, by_lane: Array, packed: Array) -> None:
    (block, squares), width = chunk(task, packed.shape[1], CHUNK), by_lane.shape[1]
    for square in squares:
        _transpose(scratch[task], packed[block, square])
        for lane in range(min(width, len(out) - block * width)):
            store(out[block * width + lane, square], by_lane[task, lane])


@Replayed
def _packing(out: Tensor, plain: Tensor, pad: bool) -> list[Call]:
    blocks, entries, width = out.shape
    squares, by_row = out.view(blocks, -1, width, width), plain.view(len(plain), -1, 1, width)
    return [_pack.bind(blocks * chunks(entries // width), squares, squares.unsqueeze(3), by_row, pad)]


@Replayed
def _unpacking(out: Tensor, scratch: Tensor, packed: Tensor) -> list[Call]:
    blocks, _, width = packed.shape
    squares, by_row = packed.view(blocks, -1, width, width), out.view(len(out), -1, 1, width)
    return [_unpack.bind(len(scratch), by_row, scratch, scratch.unsqueeze(2), squares)]


@by_target
def pack(width: int, plain: Tensor, pad: bool) -> Tensor:
    """Spare lanes repeat the last configuration if `pad`, else are 0."""
    (batch, entries), blocks = plain.shape, chunks(len(plain), width)
    if entries % width or width == 1:
        lanes = plain[np.minimum(np.arange(blocks * width), batch - 1)]
        if not pad:
            lanes[batch:] = 0
        return lanes.view(blocks, width, entries).mT.contiguous()
    out = heap.empty(blocks, entries, width)
    if not pad and batch % width:
        out[-1] = 0
    _packing(0, (out, plain), pad)
    return out


@WARPS.replaces(pack)
def _pack_for_warps(width: int, plain: Tensor, pad: bool) -> Tensor:
    """Threads have no shuffles, and torch has a transposition."""
    return numbers_of(WARPS.to_lanes(plain, width, pad)).squeeze(2)


def _transposed(packed: Tensor, batch: int) -> Tensor:
    return packed.mT.reshape(-1, packed.shape[1])[:batch].clone(memory_format=torch.contiguous_format)


@by_target
def unpack(packed: Tensor, batch: int) -> Tensor:
    blocks, entries, width = packed.shape
    if entries % width or width == 1:
        return _transposed(packed, batch)
    out, scratch = heap.empty(batch, entries), heap.empty(blocks * chunks(entries // width), width, width)
    _unpacking(0, (out, scratch, packed))
    return out


WARPS.replaces(unpack)(_transposed)


class Pack(Operation):
    """(B, entries) -> (blocks, entries, lanes). Spare lanes repeat the last one if `pad`, else are 0."""

    @staticmethod
    def forward(ctx: Any, plain: Tensor, width: int, pad: bool) -> Tensor:
        remember(ctx, batch=len(plain))
        return pack(width, plain.detach(), pad)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Unpack.run(gradient, ctx.batch), None, None


class Unpack(Operation):
    @staticmethod
    def forward(ctx: Any, packed: Tensor, batch: int) -> Tensor:
        remember(ctx, width=packed.shape[-1])
        return unpack(packed.detach(), batch)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Pack.run(gradient, ctx.width, False), None

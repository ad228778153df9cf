"""The differentiable basic operations on packed tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from gaugediff.fields.lanes import kernels, packing, plaquettes, tables, weighted
from gaugediff.fields.lanes.launch import rows
from gaugediff.fields.lanes.tasks import chunks
from gaugediff.fields.lanes.tiling import Tiling, turns
from gaugediff.fields.lanes.tracing import cell_dtype
from gaugediff.fields.lanes.values import Phase, colours


def to_lanes(values: Tensor, width: int, pad: bool = True) -> np.ndarray:
    """Real (B, ...) -> cells (blocks, ...). Spare lanes repeat the last one if `pad`, else are 0.

    For a few numbers, which NumPy moves faster than torch.
    """
    array = np.asarray(values.numpy(force=True), np.float32)
    if spare := -len(array) % width:
        array = np.concatenate([array, (array[-1:] if pad else np.zeros_like(array[:1])).repeat(spare, 0)])
    lanes = array.reshape(len(array) // width, width, -1).transpose(0, 2, 1).copy()
    return np.ndarray((len(lanes), *array.shape[1:]), cell_dtype(lanes.dtype, 1, width), lanes)


def from_lanes(lanes: np.ndarray, batch: int) -> Tensor:
    """Numbers (blocks, entries, lanes) -> (B, entries)."""
    return torch.from_numpy(lanes.transpose(0, 2, 1).reshape(-1, lanes.shape[1])[:batch])


def refuse_gradients(*tensors: Tensor) -> None:
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        raise NotImplementedError("this operation is differentiable on the torch backend only")


def tasks_of(field: Tensor) -> int:
    blocks, channels, links = field.shape[:3]
    return blocks * channels * chunks(links)


def _apply(kernel: Any, like: Tensor, *arguments: Any) -> Tensor:
    out = like.new_empty(like.shape)
    kernel(tasks_of(like), rows(out), *arguments)
    return out


class Sums:
    """A `cells` array of doubles, with `terms` for each task to add to."""

    def __init__(self, field: Tensor, tasks: int, *terms: int) -> None:
        self._numbers = np.zeros((len(field), tasks // len(field), math.prod(terms), field.shape[-1]))
        kind = cell_dtype(self._numbers.dtype, 1, field.shape[-1])
        self.cells = np.ndarray((tasks, *terms), kind, self._numbers)

    def totals(self, batch: int) -> Tensor:
        """(B, terms)."""
        return from_lanes(self._numbers.sum(1), batch)


class Operation(Function):
    @classmethod
    def run(cls, *arguments: Any) -> Tensor:
        """`apply`, but if no gradient is wanted, `forward` with None for its context, which is faster."""
        if torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in arguments):
            return cls.apply(*arguments)
        return cls.forward(None, *arguments)


def remember(ctx: Any, *tensors: Tensor, **facts: Any) -> None:
    if ctx is not None:
        ctx.save_for_backward(*tensors)
        vars(ctx).update(facts)


class Pack(Operation):
    """(B, entries) -> (blocks, entries, lanes). Spare lanes repeat the last one if `pad`, else are 0."""

    @staticmethod
    def forward(ctx: Any, plain: Tensor, width: int, pad: bool) -> Tensor:
        remember(ctx, batch=len(plain))
        return packing.pack(plain.detach(), width, pad)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Unpack.run(gradient, ctx.batch), None, None


class Unpack(Operation):
    @staticmethod
    def forward(ctx: Any, packed: Tensor, batch: int) -> Tensor:
        remember(ctx, width=packed.shape[-1])
        return packing.unpack(packed.detach(), batch)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Pack.run(gradient, ctx.width, False), None


class Product(Operation):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, adjoint_a: bool, adjoint_b: bool) -> Tensor:
        remember(ctx, a, b, adjoints=(adjoint_a, adjoint_b))
        return _apply(kernels.product, a, rows(a), rows(b), adjoint_a, adjoint_b)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (adjoint_a, adjoint_b) = ctx.saved_tensors, ctx.adjoints
        da = db = None
        if ctx.needs_input_grad[0]:
            da = Product.run(b, g, adjoint_b, True) if adjoint_a else Product.run(g, b, False, not adjoint_b)
        if ctx.needs_input_grad[1]:
            db = Product.run(g, a, True, adjoint_a) if adjoint_b else Product.run(a, g, not adjoint_a, False)
        return da, db, None, None


class Algebra(Operation):
    @staticmethod
    def forward(ctx: Any, m: Tensor, phase: Phase) -> Tensor:
        remember(ctx, phase=phase)
        return _apply(kernels.project_algebra, m, rows(m), phase)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Algebra.run(gradient, ctx.phase), None  # an orthogonal projection


class Dot(Operation):
    """Two fields -> float64 (B,)."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, batch: int) -> Tensor:
        remember(ctx, a, b, square=a is b)
        sums = Sums(a, tasks_of(a))
        kernels.inner(len(sums.cells), sums.cells, rows(a), rows(b))
        return sums.totals(batch)[:, 0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (for_a, for_b, _) = ctx.saved_tensors, ctx.needs_input_grad
        if ctx.square:
            return Scale.run(a, 2 * gradient, False), None, None
        return (
            Scale.run(b, gradient, False) if for_a else None,
            Scale.run(a, gradient, False) if for_b else None,
            None,
        )


class Scale(Operation):
    """A field times factors (B,). Spare lanes take the last factor if `pad`, else zero, as gradients need."""

    @staticmethod
    def forward(ctx: Any, field: Tensor, factor: Tensor, pad: bool) -> Tensor:
        remember(ctx, field, factor)
        return _apply(kernels.scale, field, rows(field), to_lanes(factor, field.shape[-1], pad))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (field, factor), (for_field, for_factor, _) = ctx.saved_tensors, ctx.needs_input_grad
        dfactor = Dot.run(field, gradient, len(factor)) if for_factor else None
        return Scale.run(gradient, factor, False) if for_field else None, dfactor, None


class Direction(Operation):
    """factor algebra(V U^†), differentiable in V and in the factors (B,)."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, u: Tensor, factor: Tensor, phase: Phase) -> Tensor:
        lanes = to_lanes(factor, v.shape[-1])
        remember(ctx, v, u, factor=lanes, batch=len(factor), phase=phase)
        return _apply(kernels.direction, v, rows(v), rows(u), lanes, phase)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        v, u = ctx.saved_tensors
        sums, operands = Sums(v, tasks_of(v)), (rows(gradient), rows(v), rows(u), ctx.factor, ctx.phase)
        dv = _apply(kernels.direction_backward, v, sums.cells, *operands)
        return dv, None, sums.totals(ctx.batch)[:, 0], None


class Quadratic(Operation):
    """Differentiable in the weights (B, 3) alone."""

    @staticmethod
    def forward(ctx: Any, m: Tensor, weights: Tensor) -> Tensor:
        remember(ctx, m, batch=len(weights))
        return _apply(weighted.quadratic, m, rows(m), to_lanes(weights, m.shape[-1]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        (m,) = ctx.saved_tensors
        sums = Sums(m, tasks_of(m), 3)
        weighted.quadratic_gradients(len(sums.cells), sums.cells, rows(gradient), rows(m))
        return None, sums.totals(ctx.batch)


class WeightedStaples(Operation):
    """Differentiable in the weights (B, 6) alone."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, weights: Tensor, tiling: Tiling) -> Tensor:
        remember(ctx, u, batch=len(weights), tiling=tiling)
        out = u.new_empty(u.shape)
        weighted.staples(*tables.by_plaquettes(tiling, rows(out), rows(u), to_lanes(weights, u.shape[-1])))
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        (u,), table = ctx.saved_tensors, tables.plaquettes(ctx.tiling)
        sums, operands = Sums(u, len(u) * chunks(len(table)), 6), (rows(gradient), rows(u), table)
        weighted.staples_gradients(len(sums.cells), sums.cells, *operands, turns(ctx.tiling))
        return None, sums.totals(ctx.batch), None


class Staples(Operation):
    @staticmethod
    def forward(ctx: Any, v: Tensor, tiling: Tiling) -> Tensor:
        remember(ctx, v, tiling=tiling)
        out = v.new_empty(v.shape)
        plaquettes.staples(*tables.by_plaquettes(tiling, rows(out), rows(v)))
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        v, out = rows(ctx.saved_tensors[0]), gradient.new_zeros(gradient.shape)
        plaquettes.staples_backward(*tables.by_plaquettes(ctx.tiling, rows(out), v, rows(adjoint(gradient))))
        return out, None


def adjoint(field: Tensor) -> Tensor:
    n = colours(field.shape[3])
    transposed = field.unflatten(3, (n, n, 2)).transpose(3, 4).flatten(3, 5)
    return transposed * field.new_tensor([1, -1] * n * n)[:, None]

"""The differentiable basic operations on packed tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from gaugediff.fields.lanes import kernels


def rows(field: Tensor) -> Tensor:
    """(blocks, channels, ...) -> contiguous (rows, ...)."""
    return field.contiguous().flatten(0, 1)


def _apply(kernel: Any, like: Tensor, *arguments: Any) -> Tensor:
    out = like.new_empty(like.shape)
    kernel(like.shape[0] * like.shape[1], rows(out), *arguments)
    return out


class Pack(Function):
    """(B, entries) -> (blocks, entries, lanes). Spare lanes repeat the last one if `pad`, else are 0."""

    @staticmethod
    def forward(ctx: Any, plain: Tensor, width: int, pad: bool) -> Tensor:
        ctx.batch = len(plain)
        out = plain.new_empty(-(-len(plain) // width), plain.shape[1], width)
        kernels.pack(len(out), out.numpy(), plain.detach().contiguous().numpy(), pad)
        return out

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Unpack.apply(gradient, ctx.batch), None, None


class Unpack(Function):
    @staticmethod
    def forward(ctx: Any, packed: Tensor, batch: int) -> Tensor:
        ctx.width = packed.shape[-1]
        out = packed.new_empty(batch, packed.shape[1])
        kernels.unpack(len(packed), out.numpy(), packed.detach().contiguous().numpy())
        return out

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Pack.apply(gradient, ctx.width, False), None


class Product(Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, adjoint_a: bool, adjoint_b: bool) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.adjoints = adjoint_a, adjoint_b
        return _apply(kernels.product, a, rows(a), rows(b), adjoint_a, adjoint_b)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (adjoint_a, adjoint_b) = ctx.saved_tensors, ctx.adjoints
        da = db = None
        if ctx.needs_input_grad[0]:
            da = (
                Product.apply(b, g, adjoint_b, True)
                if adjoint_a
                else Product.apply(g, b, False, not adjoint_b)
            )
        if ctx.needs_input_grad[1]:
            db = (
                Product.apply(g, a, True, adjoint_a)
                if adjoint_b
                else Product.apply(a, g, not adjoint_a, False)
            )
        return da, db, None, None


class Algebra(Function):
    @staticmethod
    def forward(ctx: Any, m: Tensor) -> Tensor:
        return _apply(kernels.project_algebra, m, rows(m))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return Algebra.apply(gradient)  # an orthogonal projection


class Dot(Function):
    """Two fields -> float64 (blocks, lanes)."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        sums = a.new_zeros(*a.shape[:2], 1, a.shape[-1], dtype=torch.float64)
        kernels.inner(a.shape[0] * a.shape[1], rows(sums), rows(a), rows(b))
        return sums.sum((1, 2))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weight = gradient.float()[:, None, None, None]
        pairs = zip(ctx.saved_tensors[::-1], ctx.needs_input_grad, strict=True)
        return tuple(other * weight if needed else None for other, needed in pairs)


class Staples(Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor, plaquettes: np.ndarray) -> Tensor:
        ctx.save_for_backward(v)
        ctx.plaquettes = plaquettes
        return _apply(kernels.staples, v, rows(v), plaquettes)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        v = rows(ctx.saved_tensors[0])
        out = torch.zeros_like(v)
        kernels.staples_backward(len(v), out, v, rows(adjoint(gradient)), ctx.plaquettes)
        return out.view(gradient.shape), None


def adjoint(field: Tensor) -> Tensor:
    n = round((field.shape[3] / 2) ** 0.5)
    transposed = field.unflatten(3, (n, n, 2)).transpose(3, 4).flatten(3, 5)
    return transposed * field.new_tensor([1, -1] * n * n)[:, None]

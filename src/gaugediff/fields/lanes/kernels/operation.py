"""What kernels need to take part in torch's autograd."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import Function

from gaugediff.fields.lanes.compiler.launch import Kernel
from gaugediff.fields.lanes.layout.arrays import empty, rows
from gaugediff.fields.lanes.layout.tasks import tasks_of
from gaugediff.fields.transforms import is_traced, is_transforming


def _refusal(what: str) -> NotImplementedError:
    return NotImplementedError(f'the numba backend cannot take {what}: use backend="torch"')


def refuse_gradients(*tensors: Tensor) -> None:
    if is_traced(*tensors):
        raise _refusal("derivatives of this operation")


def first_order(backward: Callable[..., Any]) -> Callable[..., Any]:
    """Decorator. With `once_differentiable`, `autograd.grad` would drop second-order terms unnoticed."""

    @wraps(backward)
    def checked(ctx: Any, *gradients: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise _refusal("second derivatives, which create_graph=True asks for")
        return backward(ctx, *gradients)

    return checked


def by_links(kernel: Kernel, like: Tensor, *arguments: Any) -> Tensor:
    """A new field, which a kernel with a task for each chunk of links fills as its first argument."""
    out = empty(like)
    kernel(tasks_of(like), rows(out), *arguments)
    return out


class Operation(Function):
    @classmethod
    def run(cls, *arguments: Any) -> Tensor:
        """`apply`, but if no gradient is wanted, `forward` with None for its context, which is faster."""
        if is_transforming():
            raise _refusal("part in torch.func, torch.compile or forward-mode derivatives")
        if torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in arguments):
            return cls.apply(*arguments)
        return cls.forward(None, *arguments)


def remember(ctx: Any, *tensors: Tensor | None, **facts: Any) -> None:
    if ctx is not None:
        ctx.save_for_backward(*tensors)
        vars(ctx).update(facts)

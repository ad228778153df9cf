"""What kernels need to take part in torch's autograd."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import Function

from gaugediff.fields.lanes.compiler.launch import Kernel
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.tasks import tasks_of


def refuse_gradients(*tensors: Tensor) -> None:
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        raise NotImplementedError("this operation is differentiable on the torch backend only")


def by_links(kernel: Kernel, like: Tensor, *arguments: Any) -> Tensor:
    """A new field, which a kernel with a task for each chunk of links fills as its first argument."""
    out = like.new_empty(like.shape)
    kernel(tasks_of(like), rows(out), *arguments)
    return out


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

"""Telling when torch is differentiating or tracing our code, which only its own operations survive."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from gaugediff.problems import InputError

_WITHOUT_VALUES = ContextVar("without values", default=False)


@contextmanager
def without_values(so: bool) -> Iterator[None]:
    """Say that the compiler is running the block, on tensors that have no values."""
    token = _WITHOUT_VALUES.set(so)
    try:
        yield
    finally:
        _WITHOUT_VALUES.reset(token)


def is_compiling() -> bool:
    return torch.compiler.is_compiling() or _WITHOUT_VALUES.get()


def is_transforming() -> bool:
    """Whether `torch.compile`, a transform of `torch.func` or forward-mode differentiation is at work."""
    return is_compiling() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_traced(*values: object) -> bool:
    """Whether a derivative of any order may be taken through these values."""
    wanted = any(isinstance(value, Tensor) and value.requires_grad for value in values)
    return (wanted and torch.is_grad_enabled()) or is_transforming()


def refuse_transforms(name: str) -> None:
    """For a function without derivatives, of which `torch.func` would report zeros."""
    if is_transforming() and not is_compiling():
        raise InputError(f"{name} has no derivatives, and cannot run under torch.func or in forward mode")

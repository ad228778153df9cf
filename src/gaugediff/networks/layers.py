"""The parts that gauge-equivariant networks are made of."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError, require_count

_TERMS = 8


def time_embedding(t: Tensor) -> Tensor:
    """Chebyshev polynomials in (1 - t)^2, the higher ones damped so that weights stay smooth. (B,) -> (B, 8).

    They are flat at t = 1, where the loss hardly constrains the network but an ODE's first stage uses it.
    """
    order = torch.arange(_TERMS, dtype=t.dtype, device=t.device)
    return torch.cos(torch.acos((2 * (1 - t) ** 2 - 1).clamp(-1, 1))[:, None] * order) / (1 + order) ** 2


class FieldNetwork(nn.Module):
    """A network whose `forward(t, links)` takes and returns a `Field`, and so runs on either backend.

    `t` (B,) runs from 0 on the data to 1 on pure noise. The result is an algebra field.
    """


class TimeWeights(nn.Module):
    """A tensor of weights for each time: `centre` plus `scale` times a learned polynomial."""

    centre: Tensor

    def __init__(self, centre: Tensor, scale: float | Tensor = 1.0, spread: float = 0.0) -> None:
        super().__init__()
        coefficients = torch.zeros(_TERMS, centre.numel())
        coefficients[0].normal_(std=spread)
        self.coefficients = nn.Parameter(coefficients)
        self.register_buffer("centre", centre, persistent=False)
        self.register_buffer("scale", torch.ones_like(centre) * scale, persistent=False)

    def forward(self, embedding: Tensor) -> Tensor:
        learned = (embedding @ self.coefficients.to(embedding.dtype)).view(-1, *self.centre.shape)
        return torch.addcmul(self.centre, learned, self.get_buffer("scale"))


class GaugeLinkConv(nn.Module):
    """Algorithm 1 of the paper with time-dependent weights; `Field.layer` has the formula.

    A `residual` layer is built on a given base link, and adds a mix of its inputs, at first the identity.
    """

    def __init__(self, inputs: int, outputs: int, dimension: int, residual: bool = False) -> None:
        super().__init__()
        if dimension < 2:
            raise InputError("a matrix model has no staples: use model=mlp")
        shape = (
            require_count("a channel count", outputs),
            4 + residual,
            require_count("a channel count", inputs),
        )
        centre, scale = torch.zeros(shape), torch.full(shape, 1 / (2 * (dimension - 1) * math.sqrt(inputs)))
        if residual:
            centre[:, 4] = torch.eye(inputs) if inputs == outputs else 1 / inputs
            scale[:, 4] = 1 / math.sqrt(inputs)
        self.weights = TimeWeights(centre, scale, spread=0.1)

    def forward(self, embedding: Tensor, channels: Field, base: Field | None = None) -> Field:
        return channels.layer(self.weights(embedding), base)


class ConvStack(nn.ModuleList):
    """Layers through the given channel counts."""

    def __init__(self, channels: Sequence[int], lattice: Lattice, residual: bool = False) -> None:
        super().__init__(GaugeLinkConv(a, b, lattice.dimension, residual) for a, b in pairwise(channels))

    def forward(self, embedding: Tensor, channels: Field, base: Field | None = None) -> Field:
        for layer in self:
            channels = layer(embedding, channels, base)
        return channels


class Readout(nn.Module):
    """From link-like V to g(t) algebra(V U^†). Without the gain g, normalisation would cap the score."""

    def __init__(self) -> None:
        super().__init__()
        self.log_gain = TimeWeights(torch.zeros(()))

    def forward(self, embedding: Tensor, output: Field, links: Field) -> Field:
        return output.product(links, adjoint_right=True).algebra() * self.log_gain(embedding).exp()

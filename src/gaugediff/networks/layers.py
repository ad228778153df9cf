"""The parts that gauge-equivariant networks are made of."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks import operations
from gaugediff.problems import InputError, require_count

_TERMS = 8
_FIRST = 0.1  # in units of the plaquette's decay; below, `variance_embedding` is linear
FAINT = 0.008  # below this signal the score is close to its first order in beta


@cache
def _frequencies_and_damping(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):  # or a later training could not use them
        order = torch.arange(_TERMS, dtype=dtype, device=device)
        return 2 * order, (1 + order) ** -2


def _chebyshev(x: Tensor) -> Tensor:
    """Polynomials in x^2, the higher ones damped so that weights stay smooth. (B,) -> (B, 8)."""
    frequencies, damping = _frequencies_and_damping(x.dtype, x.device)
    return torch.outer(x.clamp(-1, 1).acos(), frequencies).cos() * damping


def time_embedding(t: Tensor) -> Tensor:
    """Polynomials in (1 - t)^2.

    They are flat at t = 1, where the loss hardly constrains the network but an ODE's first stage uses it.
    """
    return _chebyshev(1 - t)


def root_embedding(t: Tensor) -> Tensor:
    """Polynomials in sqrt(1 - t), the factor by which a loop of six links decays faster than a plaquette."""
    return _chebyshev((1 - t).clamp_min(0) ** 0.25)


def log_time(t: Tensor, start: float, end: float) -> Tensor:
    """0 up to `start`, 1 from `end`, and between them linear in the log of the signal, 1 - t."""
    first, last = math.log(1 - start + FAINT), math.log(1 - end + FAINT)
    return (((1 - t + FAINT).log() - first) / (last - first)).clamp(0, 1)


def log_embedding(t: Tensor, start: float, end: float) -> Tensor:
    """Polynomials in `log_time`."""
    return _chebyshev(log_time(t, start, end).sqrt())


def variance_embedding(t: Tensor) -> Tensor:
    """Polynomials in the log of the noise's variance, which resolve both ends of the diffusion."""
    variance = -((1 - t + FAINT) / (1 + FAINT)).log()
    return _chebyshev(
        ((variance / _FIRST).log1p() / math.log1p(math.log1p(1 / FAINT) / _FIRST)).clamp(0, 1).sqrt()
    )


def learned_share(t: Tensor, anchored: bool) -> Tensor:
    """Fades out what is learned below t = 0.002, which leaves the Wilson force, if that is the theory's.

    The learned part is not exactly a gradient, and so would heat a sampler that lingers near t = 0.
    """
    return -torch.expm1(-t / 0.002) if anchored else torch.ones_like(t)


def beyond_force(t: Tensor, links: Field, gain: Tensor, learned: Field, anchored: bool = True) -> Field:
    """`gain` times the Wilson force, plus what is `learned`. If `anchored`, at t = 0 it is that force."""
    force = (links @ links.staples()).algebra() * (1 / (2 - 2 * links.lattice.dimension))
    onset = learned_share(t, anchored)
    return force * (1 + onset * (gain - 1)) + learned * onset


class FieldNetwork(nn.Module):
    """A network whose `forward(t, links)` takes and returns a `Field`, and so runs on either backend.

    `t` (B,) runs from 0 on the data to 1 on pure noise. The result is an algebra field.
    """


class TimeWeights(nn.Module):
    """A tensor of weights for each time: `centre` plus `scale` times a learned polynomial."""

    centre: Tensor
    scale: Tensor

    def __init__(self, centre: Tensor, scale: float | Tensor = 1.0, spread: float = 0.0) -> None:
        super().__init__()
        coefficients = torch.zeros(_TERMS, centre.numel())
        coefficients[0].normal_(std=spread)
        self.shape = centre.shape
        self.coefficients = nn.Parameter(coefficients)
        self.register_buffer("centre", centre.flatten(), persistent=False)
        self.register_buffer("scale", (torch.ones_like(centre) * scale).flatten(), persistent=False)

    def forward(self, embedding: Tensor) -> Tensor:
        return _evaluate(embedding, self.coefficients, self.centre, self.scale).view(-1, *self.shape)


def _evaluate(embedding: Tensor, coefficients: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    return torch.addcmul(centre, embedding @ coefficients.to(embedding.dtype), scale)


def all_weights(embedding: Tensor, parts: Iterable[Any]) -> Tensor:
    """Those of several `TimeWeights` at once, (B, all), so that no Python runs between kernels."""
    tensors = zip(*((part.coefficients, part.centre, part.scale) for part in parts), strict=True)
    return _evaluate(embedding, *(torch.cat(group, -1) for group in tensors))


class GaugeLinkConv(nn.Module):
    """Algorithm 1 of the paper with time-dependent weights; `operations.layer` has the formula.

    A `residual` layer is built on a given base link, and adds a mix of its inputs, at first the identity.
    With `smearing`, it starts closer to that: as the first inputs plus this multiple of their own staples.
    """

    def __init__(
        self, inputs: int, outputs: int, dimension: int, residual: bool = False, smearing: float = 0.0
    ) -> None:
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
        if smearing:
            centre[:, 4] = nn.functional.one_hot(torch.arange(outputs) % inputs, inputs)
            centre[:, 0] = smearing * centre[:, 4]
        self.weights = TimeWeights(centre, scale, spread=0.03 if smearing else 0.1)

    def forward(self, embedding: Tensor, channels: Field, base: Field | None = None) -> Field:
        return operations.layer(channels, self.weights(embedding), base)


class ConvStack(nn.ModuleList):
    """Layers through the given channel counts."""

    def __init__(
        self, channels: Sequence[int], lattice: Lattice, residual: bool = False, smearing: float = 0.0
    ) -> None:
        super().__init__(
            GaugeLinkConv(a, b, lattice.dimension, residual, smearing) for a, b in pairwise(channels)
        )

    def forward(self, embedding: Tensor, channels: Field, base: Field | None = None) -> Field:
        parts = [cast(GaugeLinkConv, layer).weights for layer in self]
        return operations.layers(
            channels, all_weights(embedding, parts), [part.shape[0] for part in parts], base
        )


class Readout(nn.Module):
    """From link-like V to g(t) algebra(V U^†). Without the gain g, normalisation would cap the score."""

    def __init__(self) -> None:
        super().__init__()
        self.log_gain = TimeWeights(torch.zeros(()))

    def forward(self, embedding: Tensor, output: Field, links: Field) -> Field:
        return operations.direction(links, output, self.log_gain(embedding).exp())

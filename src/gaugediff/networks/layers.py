"""The parts that gauge-equivariant networks are made of."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from gaugediff.fields.devices import table
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.own import in_words
from gaugediff.networks import operations
from gaugediff.networks.axes import TERMS, ByAxis, PlaneForces, changes
from gaugediff.networks.interface import Layer, as_fields, require_alike, require_channels
from gaugediff.networks.sizes import require_weights
from gaugediff.problems import InputError, require_count
from gaugediff.registry import moved_from

_FIRST = 0.1  # in units of the plaquette's decay; below, `variance_embedding` is linear
FAINT = 0.008  # below this signal the score is close to its first order in beta


@table
def _frequencies_and_damping(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    order = torch.arange(TERMS, dtype=dtype, device=device)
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


def unit_force(links: Field) -> Field:
    """Wilson's force, scaled to be of order one."""
    return (links @ links.staples()).algebra() * (1 / (2 - 2 * links.lattice.dimension))


def beyond_force(t: Tensor, links: Field, gain: Tensor, learned: Field, anchored: bool = True) -> Field:
    """`gain` times the Wilson force, plus what is `learned`. If `anchored`, at t = 0 it is that force."""
    onset = learned_share(t, anchored)
    return unit_force(links) * (1 + onset * (gain - 1)) + learned * onset


class TimeWeights(nn.Module):
    """Weights that depend on time: `centre` plus `scale` times a learned polynomial. t (B,) -> (B, *shape).

    Args:
        centre: The weights at the start of training, a number or a tensor of their shape.
        scale: The size of what is learned, for all weights or for each.
        spread: The standard deviation of the polynomial's random first term.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, centre: float | Tensor, scale: float | Tensor = 1.0, spread: float = 0.0) -> None:
        super().__init__()
        centre, scale = (torch.as_tensor(x, dtype=torch.get_default_dtype()) for x in (centre, scale))
        coefficients = torch.zeros(TERMS, centre.numel())
        coefficients[0].normal_(std=spread)
        self.shape = centre.shape
        self.coefficients = nn.Parameter(coefficients)
        self.register_buffer("centre", centre.flatten(), persistent=False)
        self.register_buffer("scale", (torch.ones_like(centre) * scale).flatten(), persistent=False)

    def forward(self, t: Tensor) -> Tensor:
        return _evaluate(t, self.coefficients, self.centre, self.scale).view(-1, *self.shape)


def _embedded(t: Tensor, dtype: torch.dtype) -> Tensor:
    """`t` is times (B,), or an embedding (B, 8) of them such as those above."""
    if not isinstance(t, Tensor) or t.shape[1:] not in ((), (TERMS,)) or t.ndim == 0:
        raise InputError(f"t must be a tensor (B,), one time for each configuration, not {in_words(t)}")
    return time_embedding(t.to(dtype)) if t.ndim == 1 else t


def _evaluate(t: Tensor, coefficients: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    embedding = _embedded(t, coefficients.dtype)
    return torch.addcmul(centre, embedding @ coefficients.to(embedding.dtype), scale)


def all_weights(embedding: Tensor, parts: Iterable[Any]) -> Tensor:
    """Those of several `TimeWeights` at once, (B, all), so that no Python runs between kernels."""
    tensors = zip(*((part.coefficients, part.centre, part.scale) for part in parts), strict=True)
    return _evaluate(embedding, *(torch.cat(group, -1) for group in tensors))


class GaugeLinkConv(Layer):
    """The paper's layer (its Algorithm 1), with weights that depend on time. `(t, channels) -> channels`.

    Each output channel is the mean input plus mixtures of the inputs' staples, normalised. It transforms as
    a link does, and takes one staple sum for each input channel.

    Args:
        inputs: The number of input channels. The links are one.
        outputs: The number of output channels.
        dimension: That of the lattice.
        residual: Makes it a `ResidualLayer`.
        smearing: As for that.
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
        require_weights(TERMS * math.prod(shape), f"the channel counts {inputs} and {outputs} of a layer")
        centre, scale = torch.zeros(shape), torch.full(shape, 1 / (2 * (dimension - 1) * math.sqrt(inputs)))
        if residual:
            centre[:, 4] = torch.eye(inputs) if inputs == outputs else 1 / inputs
            scale[:, 4] = 1 / math.sqrt(inputs)
        if smearing:
            centre[:, 4] = nn.functional.one_hot(torch.arange(outputs) % inputs, inputs)
            centre[:, 0] = smearing * centre[:, 4]
        self.weights = TimeWeights(centre, scale, spread=0.03 if smearing else 0.1)
        self.by_axis = nn.ModuleList(map(ByAxis, [inputs, outputs][: 1 + residual]))

    def forward(self, t: Tensor, channels: Field, base: Field | None = None) -> Field:
        _, kinds, inputs = self.weights.shape
        require_channels(self, channels, inputs)
        if (base is None) == (kinds == 5):
            raise InputError("a residual layer is called as layer(t, channels, base), and no other layer is")
        if base is not None:
            require_channels(self, base, 1, "its base")
        require_alike(self, weights := self.weights(t), channels, *([] if base is None else [base]))
        if not _has_axes(self):
            return operations.layer(channels, weights, base)
        return _by_direction(_embedded(t, weights.dtype), [self], channels, weights.flatten(1), base)


def _has_axes(layer: Any) -> bool:
    return bool(next(iter(layer.by_axis)).classes)


def _by_direction(
    embedding: Tensor, layers: Sequence[Any], channels: Field, weights: Tensor, base: Field | None
) -> Field:
    factors = 1 + changes(embedding, [part for layer in layers for part in layer.by_axis])
    outputs = [layer.weights.shape[0] for layer in layers]
    return operations.layers_by_direction(channels, weights, factors, outputs, base)


class ResidualLayer(GaugeLinkConv):
    """A `GaugeLinkConv` for deep networks. `(t, channels, base) -> channels`.

    It is built on `base`, which is one channel and usually the links, and adds a mixture of its inputs that
    starts as the identity. With `smearing`, it starts as its inputs plus that multiple of their staples.
    """

    def __init__(self, inputs: int, outputs: int, dimension: int, smearing: float = 0.0) -> None:
        super().__init__(inputs, outputs, dimension, True, smearing)


class ConvStack(nn.ModuleList):
    """Layers through the given channel counts."""

    def __init__(
        self, channels: Sequence[int], lattice: Lattice, residual: bool = False, smearing: float = 0.0
    ) -> None:
        super().__init__(
            GaugeLinkConv(a, b, lattice.dimension, residual, smearing) for a, b in pairwise(channels)
        )

    @property
    def parts(self) -> list[TimeWeights]:
        return [cast(GaugeLinkConv, layer).weights for layer in self]

    @property
    def has_axes(self) -> bool:
        return _has_axes(next(iter(self)))

    def forward(
        self, embedding: Tensor, channels: Field, base: Field | None = None, others: Sequence[Field] = ()
    ) -> Field:
        """The channels of any `others` are further inputs."""
        weights, outputs = all_weights(embedding, parts := self.parts), [x.shape[0] for x in parts]
        if self.has_axes:
            joined = channels.join(others, "channels") if others else channels
            return _by_direction(embedding, list(self), joined, weights, base)
        if others:
            return operations.joined_layers(channels, others, weights, outputs, base)
        return operations.layers(channels, weights, outputs, base)


def residual_blocks(lattice: Lattice, channels: Sequence[Sequence[int]]) -> nn.ModuleList:
    """A stack for each list of channel counts. The more there are, the less each smears before training."""
    smearing = 0.05 * min(1.0, math.sqrt(4 / len(channels)))
    return nn.ModuleList(ConvStack(counts, lattice, True, smearing) for counts in channels)


class Readout(Layer):
    """From a last channel V and the links U to gain(t) algebra(V U^†). `(t, output, links) -> score`.

    The gain is learned. Without it, the normalisation of the layers would cap the score.
    """

    transforms_as = "score"

    def __init__(self) -> None:
        super().__init__()
        self.log_gain, self.by_axis, self.planes = TimeWeights(torch.zeros(())), ByAxis(), PlaneForces()

    def forward(self, t: Tensor, output: Field, links: Field) -> Field:
        require_channels(self, output, 1)
        require_alike(self, gain := self.log_gain(t).exp(), output, links)
        score = operations.direction(links, output, gain)
        if not self.by_axis.classes:
            return score
        embedding = _embedded(t, gain.dtype)
        return self.planes(embedding, self.by_axis(embedding, score), links)


def join(*channels: Any) -> Any:
    """The channels of several fields or tensors side by side, as one input for a layer."""
    first, *rest = as_fields(channels)
    joined = first.join(rest, "channels")
    return joined if any(isinstance(part, Field) for part in channels) else joined.unpack()


if not TYPE_CHECKING:
    __getattr__ = moved_from(__name__)

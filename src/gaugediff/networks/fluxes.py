"""A step of unlimited reach for U(1) in two dimensions, where the flux through a plaquette is invariant."""

import math

import torch
from torch import Tensor, nn

from gaugediff.fields.devices import table
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.layers import TimeWeights, all_weights

_HARMONICS, _CHANNELS = 3, 4
_SQUARED_MASSES = (0.01, 0.1, 0.4, 1.5, 6.0)


@table
def _filters(lattice: Lattice, dtype: torch.dtype, device: torch.device) -> Tensor:
    """m^2 / (m^2 + k^2) for each mass, on the modes of `rfft2`, flattened."""
    x, y = torch.fft.fftfreq(lattice.extents[0]), torch.fft.rfftfreq(lattice.extents[1])
    square = 4 * ((math.pi * x).sin()[:, None] ** 2 + (math.pi * y).sin() ** 2)
    return torch.stack([m / (m + square.flatten()) for m in _SQUARED_MASSES]).to(device, dtype)


def _by_direction(field: Field) -> tuple[Tensor, ...]:
    return field.matrices().reshape(field.batch, field.channels, *field.lattice.link_shape).unbind(-1)


def flux_harmonics(links: Field) -> Tensor:
    """Powers of the plaquette, complex (B, harmonics, *L)."""
    x, y = _by_direction(links)
    plaquette = x * y.roll(-1, 2) * (x.roll(-1, 3) * y).conj()
    return plaquette.expand(-1, _HARMONICS, -1, -1).cumprod(1)


class FluxExchange(nn.Module):
    """Smooths functions of the flux over all distances, weighs them by local ones, and takes their curl.

    That is the force of a quadratic form in such functions. Light fermions give the flux one, as a mass
    for the photon, and at zero momentum it is the weight of the topological charge.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        inputs = _HARMONICS + width
        odd, even = torch.zeros(_CHANNELS, inputs), torch.zeros(_CHANNELS, inputs + 1)
        odd[:, 0], even[:, -1], even[::2, 0] = 1, 0.5, 0.5
        self.parts = nn.ModuleList(
            [
                TimeWeights(odd, 1.0, spread=0.2),
                TimeWeights(torch.eye(_CHANNELS, len(_SQUARED_MASSES)).roll(1, 1), 2.0),
                TimeWeights(even, 1.0, spread=0.1),
                TimeWeights(torch.zeros(width, _CHANNELS), 1.0, spread=0.05),
            ]
        )

    def forward(self, embedding: Tensor, state: Field, harmonics: Tensor) -> Field:
        lattice, (x, y) = state.lattice, _by_direction(state)
        shapes = [part.get_buffer("centre").numel() for part in self.parts]
        odd, spectrum, even, back = all_weights(embedding, self.parts).split(shapes, 1)

        def mixed(weights: Tensor, *channels: Tensor) -> Tensor:
            joined = torch.cat(channels, 1).flatten(2)
            return (weights.unflatten(1, (-1, joined.shape[1])) @ joined).unflatten(2, lattice.extents)

        right, top = y.roll(-1, 2), x.roll(-1, 3)
        flux = mixed(odd, harmonics.imag, (x + right - top - y).imag / 2)
        local = mixed(even, harmonics.real, (x + right + top + y).real / 4, torch.ones_like(flux[:, :1]))
        modes = torch.fft.rfft2(flux.tanh())
        gains = spectrum.unflatten(1, (_CHANNELS, -1)) @ _filters(lattice, flux.dtype, flux.device)
        potential = mixed(back, torch.fft.irfft2(modes * gains.view(modes.shape), lattice.extents) * local)
        curl = torch.stack([potential - potential.roll(1, 3), potential.roll(1, 2) - potential], -1)
        return state + state.with_matrices(curl.flatten(2)[..., None, None] * 1j)

"""The step of the exact sampler for U(1), whose noise is shaped in Fourier space."""

import math

import torch
from torch import Tensor

from gaugediff.fields.devices import table
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice

_FLATTEST = 0.2  # the least share of its variance that a mode keeps


@table
def _momenta(lattice: Lattice, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For the modes of `rfftn`: the direction (*K, D) of gauge transformations, k^2, and how many each is."""
    *rest, last = lattice.extents
    axes = [
        *(torch.fft.fftfreq(n, dtype=torch.float64) for n in rest),
        torch.fft.rfftfreq(last, dtype=torch.float64),
    ]
    turns = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    difference = torch.exp(1j * math.tau * turns) - 1
    square = difference.abs().square().sum(-1)
    count = 2 - ((2 * torch.arange(len(axes[-1]))) % last == 0).double()
    gauge = difference / square.sqrt().clamp_min(1e-30)[..., None]
    return gauge.to(device), square.to(device), count.to(device)


def shaped_noise(
    noise: Field, score: Field, share: float, variance: float, coupling: float
) -> tuple[Field, Tensor]:
    """Noise with the covariance w (1 - w H) for w = `share`, and log |det| of that map in float64, (B,).

    After diffusing for `variance`, the Gaussian theory has the Hessian 1 / (1 / (coupling k^2) + variance) on
    the modes that are no gauge transformations. H is the multiple of it whose trace is |score|^2, as the true
    one's is on average.
    """
    lattice, axes = noise.lattice, tuple(range(1, noise.lattice.dimension + 1))
    gauge, square, count = _momenta(lattice, noise.device)
    hessian, count = coupling * square / (1 + coupling * square * variance), count * (lattice.dimension - 1)
    multiple = share * score.dot(score) / (hessian * count).sum().clamp_min(1e-30)
    kept = (1 - multiple.view(-1, *[1] * len(axes)) * hessian).clamp_min(_FLATTEST)
    modes = torch.fft.rfftn(noise.unpack().imag[..., 0, 0], dim=axes)
    gauge = gauge.to(modes.dtype)
    along = gauge * (gauge.conj() * modes).sum(-1, keepdim=True)
    shaped = along + (modes - along) * kept.sqrt().to(noise.real_dtype)[..., None]
    angles = torch.fft.irfftn(shaped, lattice.extents, dim=axes)[..., None, None]
    return noise.pack(angles * 1j), (kept.log() * count).sum(axes) / 2

"""The symmetries of a lattice, on anything (B, *L, D, N, N) that transforms as links do."""

import torch
from torch import Tensor

from gaugediff.fields.lattice import gauge_transform

__all__ = ["conjugate", "gauge_transform", "reflect", "rotate", "translate"]


def translate(links: Tensor, mu: int, steps: int) -> Tensor:
    return links.roll(steps, 1 + mu)


def reflect(links: Tensor, mu: int) -> Tensor:
    """x_mu -> -x_mu, which reverses the links along mu."""
    flipped = links.flip(1 + mu).unbind(-3)
    return torch.stack([u.mH if nu == mu else u.roll(1, 1 + mu) for nu, u in enumerate(flipped)], -3)


def rotate(links: Tensor, mu: int, nu: int) -> Tensor:
    """By a right angle in the plane of mu and nu, which exchanges their extents."""
    order = [{mu: nu, nu: mu}.get(axis, axis) for axis in range(links.shape[-3])]
    return reflect(links.transpose(1 + mu, 1 + nu)[..., order, :, :], mu)


def conjugate(links: Tensor) -> Tensor:
    """Charge conjugation."""
    return links.conj().resolve_conj()

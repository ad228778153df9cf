"""The topological charge: an integer for U(N) in two dimensions, and from the clover in four."""

import math

import torch
from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.fields.group import determinant
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.observables import direction, has_integer_charge, shifted
from gaugediff.problems import InputError
from gaugediff.registry import register


def require_four_dimensions(lattice: Lattice) -> None:
    if lattice.dimension != 4:
        raise InputError(f"the Wilson flow and the clover need four dimensions, got {lattice}")


def field_strength(links: Field, mu: int, nu: int) -> Field:
    """G_mu_nu(x), the mean of the four plaquettes around x projected onto the algebra, as a site field."""
    along, across = direction(links, mu), direction(links, nu)
    lower, upper = along @ shifted(across, mu, 1), across @ shifted(along, nu, 1)
    leaves = lower.product(upper, adjoint_right=True).algebra()
    for axis, link in (
        (mu, along),
        (nu, across),
    ):  # each pass doubles the leaves with those of the site behind
        leaves = leaves + shifted(link.product(leaves, adjoint_left=True) @ link, axis, -1)
    return 0.25 * leaves


def energy_and_charge(links: Field) -> tuple[Tensor, Tensor]:
    """E = -Tr G_mu_nu G_mu_nu / 2 per site, and Q = -sum_x eps Tr G G / (32 pi^2), eps_xyzt = 1; (B,)."""
    require_four_dimensions(links.lattice)
    energies, charges = [], []
    for plane, dual in (((0, 1), (2, 3)), ((0, 2), (3, 1)), ((0, 3), (1, 2))):
        a, b = field_strength(links, *plane), field_strength(links, *dual)
        energies.append(a.dot(a) + b.dot(b))
        charges.append(a.dot(b))
    return torch.stack(energies).sum(0) / links.lattice.sites, torch.stack(charges).sum(0) / (4 * math.pi**2)


@register("observable", "clover_energy")
def clover_energy(links: Field) -> Tensor:
    return energy_and_charge(links)[0]


@register("observable", "topological_charge")
def topological_charge(links: Field) -> Tensor:
    """In two dimensions, the sum over plaquettes of arg det U_p in (-pi, pi], over 2 pi."""
    if links.lattice.dimension == 4:
        return energy_and_charge(links)[1]
    if not has_integer_charge(links.group, links.lattice):
        raise InputError("the topological charge is for U(N) in two dimensions, or any group in four")
    x, y = determinant(links.unpack()).angle().unbind(-1)
    # The angles of the plaquettes add up to zero, so only the turns that are taken off them count.
    turns = ((x + y.roll(-1, 1) - x.roll(-1, 2) - y) / math.tau).round()
    return 0.0 - turns.sum((1, 2), dtype=torch.float64)


@register("observable", "charge_squared")
def charge_squared(links: Field) -> Tensor:
    return topological_charge(links).square()

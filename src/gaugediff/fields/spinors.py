"""Spinors on a chequered lattice, and the hopping term that couples them to links.

A spinor on the sites of one parity is complex (B, sources, V / 2, spins, N), and a whole one has an axis of
parity, even and then odd, after the sources. Spins are in a chiral basis: gamma_5 = diag(1, -1) in blocks.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.devices import constant, on_device, table
from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import matmul
from gaugediff.fields.lattice import Lattice, neighbours
from gaugediff.fields.stencils import links_fastest, pieces, select, summed


@table
def gamma_blocks(dimension: int) -> NDArray[np.complex128]:
    """e_mu in gamma_mu = [[0, e_mu], [e_mu^†, 0]]. Each row has one entry."""
    if dimension == 2:
        return np.array([[[1]], [[-1j]]])
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    return np.array([*(-1j * pauli), np.eye(2)])


def spins(lattice: Lattice) -> int:
    return 2 ** (lattice.dimension // 2)


@table
def _projectors(dimension: int) -> NDArray[np.complex128]:
    gammas = np.array([np.block([[0 * e, e], [e.conj().T, 0 * e]]) for e in gamma_blocks(dimension)])
    one = np.eye(gammas.shape[-1])
    return np.array([one - gammas, one + gammas])


def projectors(dimension: int, like: Tensor) -> Tensor:
    """(2, D, spins, spins): 1 - gamma_mu for a hop from ahead, and 1 + gamma_mu for one from behind."""
    return on_device(_projectors(dimension), like.device, like.dtype)


def chiral(spinor: Tensor, upper: complex, lower: complex) -> Tensor:
    """Each chirality times its own number."""
    if upper == lower == 1:
        return spinor
    half = spinor.shape[-2] // 2
    return spinor * constant((upper,) * half + (lower,) * half, spinor.dtype, spinor.device)[:, None]


@table
def chequered(lattice: Lattice) -> NDArray[np.int64]:
    """(2, V / 2): the even and the odd sites."""
    odd = np.indices(lattice.extents).sum(0).ravel() % 2
    return np.argsort(odd, kind="stable").reshape(2, -1)


def around(lattice: Lattice, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sites x + mu and x - mu, and the links to them. Both are (*sites, D, 2)."""
    d = lattice.dimension
    others = np.stack([np.moveaxis(table[:, sites], 0, -1) for table in neighbours(lattice)], -1)
    starts = np.stack(np.broadcast_arrays(sites[..., None], others[..., 1]), -1)
    return others, starts * d + np.arange(d)[:, None]


@table
def hops(lattice: Lattice) -> NDArray[np.uint32]:
    """(parity, V / 2, D, 4): the places of x + mu and x - mu in the other parity, and the links to them."""
    others, links = around(lattice, sites := chequered(lattice))
    place = np.argsort(sites.ravel()) % sites.shape[1]
    return np.concatenate([place[others], links], -1).astype(np.uint32, order="C")


def hop_table(lattice: Lattice, device: torch.device) -> Tensor:
    return on_device(hops(lattice), device, torch.int64)


@table
def boundary_signs(lattice: Lattice) -> np.ndarray:
    """For each link: -1 for those that wrap around time."""
    signs = np.ones(lattice.link_shape, np.int64)
    signs[..., -1, -1] = -1
    return signs.ravel()


@fusable
def antiperiodic(links: Field) -> Field:
    """The links times their `boundary_signs`."""
    signs = on_device(boundary_signs(links.lattice), links.device, links.real_dtype)
    return links.with_matrices(links.matrices() * signs[:, None, None])


def charge_hops(links: Field, count: float) -> None:
    """As staple sums, by their arithmetic: a hop takes each link to spins / 2 vectors."""
    lattice = links.lattice
    charge(count * lattice.links * spins(lattice) / (2 * links.group.n * 3 * (lattice.dimension - 1)))


@fusable
def hop(links: Field, spinor: Tensor, parity: int) -> Tensor:
    """sum_mu (1 - gamma_mu) U_mu(x) psi(x + mu) + (1 + gamma_mu) U_mu(x - mu)^† psi(x - mu), on a parity."""
    charge_hops(links, spinor.shape[:2].numel())
    u, terms = links.matrices(), []
    ahead, behind, out, back = hop_table(links.lattice, u.device)[parity].permute(2, 1, 0)
    forward, backward = projectors(links.lattice.dimension, u)
    if u.device.type == "cpu":  # where `@` is faster, and TF32 does not round it
        for mu, (first, second) in enumerate(zip(forward, backward, strict=True)):
            terms.append(first @ spinor[:, :, ahead[mu]] @ u[:, :, out[mu]].mT)
            terms.append(second @ spinor[:, :, behind[mu]] @ u[:, :, back[mu]].conj())
    else:
        psi = links_fastest(spinor)
        for some in pieces(len(ahead), spinor):
            first = matmul(matmul(forward[some, None], select(psi, ahead[some])), select(u, out[some]).mT)
            second = matmul(backward[some, None], select(psi, behind[some]))
            terms.append(summed(first + matmul(second, select(u, back[some]).conj())))
    return sum(terms[1:], terms[0]).contiguous()


def hop_staples(links: Field, left: Tensor, right: Tensor) -> Field:
    """S, such that Re Tr U S is each link's part of Re left^† H right, for whole spinors of one source."""
    steps, staples = hop_table(links.lattice, left.device), torch.empty_like(links.matrices())
    forward, backward = projectors(links.lattice.dimension, left)
    for parity in (0, 1):
        for mu, (ahead, _, out, _) in enumerate(steps[parity].permute(1, 2, 0)):
            first = matmul(matmul(forward[mu], right[:, :, 1 - parity, ahead]).mT, left[:, :, parity].conj())
            second = matmul(
                matmul(backward[mu], left[:, :, 1 - parity, ahead]).mT, right[:, :, parity].conj()
            )
            staples[:, :, out] = first + second
    return links.with_matrices(staples)

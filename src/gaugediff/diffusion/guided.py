"""The step of the exact sampler, in which each link follows the plaquettes of those already moved."""

from collections.abc import Callable

import torch
from torch import Tensor

from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import SU, Group, determinant, matmul, norm2, trace
from gaugediff.fields.stencils import LinkSet, each, link_sets, loops_at, plaquettes_at, replaced, select

_Guide = Callable[[Tensor, LinkSet, Tensor], tuple[Tensor, Tensor, Tensor | float]]
"""From all links, a set of them and its noise: k U S, the noise after a linear map, and its log |det|."""


def _shaped(group: Group, noise: Tensor, loops: Tensor) -> tuple[Tensor, Tensor]:
    """J noise and log |det J|, for loops = k U S."""
    mean = trace(loops).real[..., None, None] / group.n
    log_scale = torch.asinh(mean * -0.5)
    log_det = group.dimension * log_scale[..., 0, 0]
    if group == SU(3):
        m = ((loops + loops.mH) / 2 - mean * group.identity(loops)) * -0.25
        noise = noise + 2 * group.project_algebra(matmul(m, noise))
        roots, cartan = determinant(group.identity(m) - m).real, 1 - norm2(m)[..., 0, 0] * (2 / 3)
        log_det = log_det + (roots.square() * cartan).abs().log()
    return noise * log_scale.exp(), log_det


def _sweep(links: Field, drift: Field, noise: Field, guide: _Guide) -> tuple[Field, Field, Tensor]:
    u, steps, noises, group = links.matrices(), drift.matrices(), noise.matrices(), links.group
    log_jacobian = u.new_zeros(links.batch, dtype=torch.float64)
    for chosen in link_sets(links.lattice, links.device):
        loops, xi, first = guide(u, chosen, select(noises, index := chosen.index))
        xi, second = _shaped(group, xi, loops)
        step = group.project_algebra(select(steps, index) + xi - loops)
        u, steps = replaced(u, index, matmul(group.exp(step), select(u, index))), replaced(steps, index, step)
        log_jacobian = log_jacobian + (first + second).sum((1, 2), dtype=torch.float64)
    return links.with_matrices(u), links.with_matrices(steps), log_jacobian


@fusable
def guided_move(links: Field, drift: Field, noise: Field, stiffness: Tensor) -> tuple[Field, Field, Tensor]:
    """Move the sets of `independent_links` in turn, each by U -> exp(A) U with

        A = drift - k algebra(U S) + J noise,

    where k = `stiffness` (B,) and S holds the links moved so far. To first order the linear map J is the
    square root of 1 + H, with H the link's own block of the Hessian of k sum_p Re Tr U_p:

        J xi = c (xi + algebra(m xi + xi m)),   c = x + sqrt(1 + x^2),
        x = -k Re Tr(U S) / 2N,   m = -k / 4 times the traceless Hermitian part of U S.

    m is kept for SU(3) only: it vanishes for SU(2) and U(1), and det J has no closed form beyond.
    Returns the links, A, and the sum of log |det J| in float64, (B,).
    """
    k = each(stiffness.to(links.real_dtype))
    return _sweep(links, drift, noise, lambda u, chosen, xi: (loops_at(u, chosen) * k, xi, 0.0))


@fusable
def curved_move(links: Field, drift: Field, noise: Field, weights: Tensor) -> tuple[Field, Field, Tensor]:
    """`guided_move` in which each plaquette P has its own k = k_0 + k_1 z + k_2 conj(z), with z = Tr P / N.

    The `weights` are (B, 3). That k changes with the link adds two terms of rank one to H for each plaquette.
    They act on the noise first, as xi + c a (a . xi) with the determinant 1 + c |a|^2.
    """
    group, (k0, k1, k2) = links.group, map(each, weights.to(links.real_dtype).T)

    def guide(u: Tensor, chosen: LinkSet, xi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        total, log_det = u.new_zeros(()), u.real.new_zeros(())
        for loop in plaquettes_at(u, chosen):
            z = trace(loop)[..., None, None] / group.n
            total = total + loop * (k0 + k1 * z + k2 * z.conj())
            for turn, c in ((1, (k2 + k1) / (2 * group.n)), (1j, (k2 - k1) / (2 * group.n))):
                a = group.project_algebra(loop * turn)
                xi = xi + a * (c * (a.conj() * xi).real.sum((-2, -1), keepdim=True))
                log_det = log_det + (1 + c * norm2(a)).abs().log()[..., 0, 0]
        return total, xi, log_det

    return _sweep(links, drift, noise, guide)


@fusable
def moment_overlaps(moments: Field, score: Field) -> Tensor:
    """(B, 3, 4): the inner products of the algebra parts of three channels with them, and with the score."""
    forces = moments.algebra().matrices()
    fields = torch.cat([forces, score.matrices()], 1)
    return torch.einsum("bi...,bj...->bij", forces.conj(), fields).real.double()


def fitted_weights(moments: Field, score: Field) -> Tensor:
    """(B, 3) for which -algebra(sum_i k_i M_i) is closest to the score. For SU(2), two M_i are the same."""
    gram, overlaps = moment_overlaps(moments, score).split([3, 1], 2)
    ridge = (1e-5 * gram[:, :1, :1] + 1e-12) * torch.eye(3, dtype=gram.dtype, device=gram.device)
    return -torch.linalg.solve_ex(gram + ridge, overlaps).result[..., 0]

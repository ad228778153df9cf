"""The step of the exact sampler, in which each link follows the plaquettes of those already moved."""

import torch
from torch import Tensor

from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import SU, determinant, matmul, norm2, trace
from gaugediff.fields.stencils import each, link_sets, loops_at, replaced, select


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
    u, steps, noises, group = links.matrices(), drift.matrices(), noise.matrices(), links.group
    log_jacobian = u.new_zeros(links.batch, dtype=torch.float64)
    for index in link_sets(links.lattice, links.device):
        loops = loops_at(u, links.lattice, index) * each(stiffness.to(links.real_dtype))
        xi, mean = select(noises, index), trace(loops).real[..., None, None] / group.n
        log_scale = torch.asinh(mean * -0.5)
        log_det = group.dimension * log_scale[..., 0, 0]
        if group == SU(3):
            m = ((loops + loops.mH) / 2 - mean * group.identity(loops)) * -0.25
            xi = xi + 2 * group.project_algebra(matmul(m, xi))
            roots, cartan = determinant(group.identity(m) - m).real, 1 - norm2(m)[..., 0, 0] * (2 / 3)
            log_det = log_det + (roots.square() * cartan).abs().log()
        step = group.project_algebra(select(steps, index) + xi * log_scale.exp() - loops)
        u, steps = replaced(u, index, matmul(group.exp(step), select(u, index))), replaced(steps, index, step)
        log_jacobian = log_jacobian + log_det.sum((1, 2), dtype=torch.float64)
    return links.with_matrices(u), links.with_matrices(steps), log_jacobian

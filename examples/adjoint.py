"""The fundamental-adjoint action, as a term of your own.

python train.py plugins=examples/adjoint.py action=adjoint action.beta_adjoint=1.5 beta=4 lattice=8x8
"""

from itertools import combinations

import torch
from torch import Tensor

import gaugediff


@gaugediff.register("term", "adjoint")
def adjoint(links: Tensor, beta_adjoint: float = 1.0) -> Tensor:
    """-beta_adjoint sum_p |Tr U_p|^2 / N^2, beside Wilson's plaquettes. (B, *L, D, N, N) -> (B,)."""
    u, n = links.unbind(-3), links.shape[-1]
    planes = []
    for mu, nu in combinations(range(len(u)), 2):
        lower, upper = u[mu] @ u[nu].roll(-1, 1 + mu), u[nu] @ u[mu].roll(-1, 1 + nu)
        traces = (lower * upper.conj()).sum((-2, -1)) / n
        planes.append((traces * traces.conj()).real.flatten(1).sum(1))
    return -beta_adjoint * torch.stack(planes).sum(0)

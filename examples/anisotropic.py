"""Wilson's action with another coupling in the planes that contain one axis, as a term of your own.

python train.py plugins=examples/anisotropic.py action=anisotropic beta=3.95 dimension=4
"""

import torch
from torch import Tensor

import gaugediff


@gaugediff.register("term", "anisotropic")
def anisotropic(links: Tensor, beta: float, beta_axis: float = 8.55, axis: int = -1) -> Tensor:
    """What raises the coupling of those planes from beta to `beta_axis`. (B, *L, D, N, N) -> (B,)."""
    u, n = links.unbind(-3), links.shape[-1]
    mu, planes = axis % len(u), []
    for nu in set(range(len(u))) - {mu}:
        lower, upper = u[mu] @ u[nu].roll(-1, 1 + mu), u[nu] @ u[mu].roll(-1, 1 + nu)
        planes.append((lower * upper.conj()).real.flatten(1).sum(1))
    return (beta - beta_axis) / n * torch.stack(planes).sum(0)

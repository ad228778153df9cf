"""Heat bath and overrelaxation in the SU(2) subgroups of SU(N) (Cabibbo and Marinari), on plain tensors."""

import math
from itertools import combinations

import torch
from torch import Tensor

Quaternion = tuple[Tensor, Tensor]  # the first row of an SU(2) matrix
_TRIES = 6


def _times(x: Quaternion, y: Quaternion) -> Quaternion:
    return x[0] * y[0] - x[1] * y[1].conj(), x[0] * y[1] + x[1] * y[0].conj()


def _thermal(alpha: Tensor, rng: torch.Generator) -> tuple[Quaternion, Tensor]:
    """Density exp(alpha x_0) on SU(2) by Wood's rejection method, and where one of the tries succeeded."""

    def uniform() -> Tensor:
        return torch.empty_like(alpha).uniform_(generator=rng)

    b = 3 / (2 * alpha + (4 * alpha.square() + 9).sqrt())
    mode = 2 * b / (1 + b)
    gap, found = mode, torch.zeros_like(alpha, dtype=torch.bool)  # gap = 1 - x_0
    for _ in range(_TRIES):
        z = (1 + uniform().sqrt() * torch.cos(2 * math.pi * uniform())) / 2  # Beta(3/2, 3/2)
        trial = 2 * b * z / (1 - z + b * z)
        ratio = (mode + trial - mode * trial) / (mode * (2 - mode))
        accepted = uniform().log() <= alpha * (mode - trial) + 3 * ratio.log()
        gap, found = torch.where(accepted, trial, gap), found | accepted
    radius, height = (gap * (2 - gap)).abs().sqrt(), 2 * uniform() - 1
    sideways = torch.polar(radius * (1 - height.square()).sqrt(), 2 * math.pi * uniform())
    return (torch.complex(1 - gap, radius * height), sideways), found


def update_subgroups(links: Tensor, loops: Tensor, coupling: float, rng: torch.Generator | None) -> Tensor:
    """New links for the density exp(coupling Re Tr U S), given `loops` = U S. Overrelaxation if no `rng`.

    The number of tries is fixed so that the host never waits for the device. Where all fail the link stays,
    which is exact because the chance of that is the same everywhere in the subgroup.
    """
    n = links.shape[-1]
    rows = list(torch.cat([links, loops], -1).unbind(-2))
    for i, j in combinations(range(n), 2):
        p = (rows[i][..., n + i] + rows[j][..., n + j].conj()) / 2 + 1e-15
        q = (rows[i][..., n + j] - rows[j][..., n + i].conj()) / 2
        size = torch.hypot(p.abs(), q.abs())
        centre = p.conj() / size, -q / size
        if rng is None:
            a, b = _times(centre, centre)
        else:
            thermal, found = _thermal(2 * coupling * size, rng)
            a, b = _times(thermal, centre)
            a, b = torch.where(found, a, 1), torch.where(found, b, 0)
        a, b = a[..., None], b[..., None]
        rows[i], rows[j] = a * rows[i] + b * rows[j], a.conj() * rows[j] - b.conj() * rows[i]
    return torch.stack(rows, -2)[..., :n]

"""Heat bath and overrelaxation in SU(2) subgroups (Cabibbo and Marinari) and in the phase of U(N)."""

import math
from itertools import combinations

import torch
from torch import Tensor

from gaugediff.fields.group import trace

Quaternion = tuple[Tensor, Tensor]  # the first row of an SU(2) matrix
_TRIES = 6


def _times(x: Quaternion, y: Quaternion) -> Quaternion:
    return x[0] * y[0] - x[1] * y[1].conj(), x[0] * y[1] + x[1] * y[0].conj()


def _uniform(like: Tensor, rng: torch.Generator) -> Tensor:
    return torch.empty_like(like).uniform_(generator=rng)


def _gap(alpha: Tensor, sphere: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """1 - x_0 for the density exp(alpha x_0) on the 1-sphere or the 3-sphere, by Wood's rejection method.

    Also returns where one of the tries succeeded.
    """
    b = sphere / (2 * alpha + (4 * alpha.square() + sphere**2).sqrt())
    mode = 2 * b / (1 + b)
    gap, found = mode, torch.zeros_like(alpha, dtype=torch.bool)
    for _ in range(_TRIES):
        radius = _uniform(alpha, rng).sqrt() if sphere == 3 else 1.0
        z = (1 + radius * torch.cos(2 * math.pi * _uniform(alpha, rng))) / 2  # Beta(sphere / 2, sphere / 2)
        trial = 2 * b * z / (1 - z + b * z)
        ratio = (mode + trial - mode * trial) / (mode * (2 - mode))
        accepted = _uniform(alpha, rng).log() <= alpha * (mode - trial) + sphere * ratio.log()
        gap, found = torch.where(accepted, trial, gap), found | accepted
    return gap, found


def _thermal(alpha: Tensor, rng: torch.Generator) -> tuple[Quaternion, Tensor]:
    gap, found = _gap(alpha, 3, rng)
    radius, height = (gap * (2 - gap)).abs().sqrt(), 2 * _uniform(alpha, rng) - 1
    sideways = torch.polar(radius * (1 - height.square()).sqrt(), 2 * math.pi * _uniform(alpha, rng))
    return (torch.complex(1 - gap, radius * height), sideways), found


def _turn(total: Tensor, coupling: float, rng: torch.Generator | None) -> Tensor:
    """A phase z for the density exp(coupling Re z total)."""
    centre = (total + 1e-15).sgn().conj()
    if rng is None:
        return centre * centre
    gap, found = _gap(coupling * total.abs(), 1, rng)
    sine = (gap * (2 - gap)).abs().sqrt().copysign(_uniform(gap, rng) - 0.5)
    return torch.where(found, torch.complex(1 - gap, sine) * centre, 1)


def update_subgroups(
    links: Tensor, loops: Tensor, coupling: float, rng: torch.Generator | None, special: bool
) -> Tensor:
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
    links, loops = torch.stack(rows, -2).split(n, -1)
    return links if special else links * _turn(trace(loops), coupling, rng)[..., None, None]

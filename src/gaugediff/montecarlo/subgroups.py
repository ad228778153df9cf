"""Heat bath and overrelaxation in SU(2) subgroups (Cabibbo and Marinari) and in the phase of U(N).

Each step is written in few operations, since a GPU spends its time on launching them.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from gaugediff.fields.group import trace

Quaternion = tuple[Tensor, Tensor]  # the first row of an SU(2) matrix
_TRIES = 6
_TINY = 2e-15  # gives a vanishing staple a direction


@dataclass(frozen=True)
class _Tries:
    """Random numbers for Wood's rejection method on the 1-sphere or the 3-sphere, each (tries, ...)."""

    sphere: int
    z: Tensor
    """From Beta(sphere / 2, sphere / 2)."""
    rest: Tensor
    """1 - z."""
    thresholds: Tensor
    """Logs of uniform numbers."""

    def gap(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """1 - x_0 for the density exp(alpha x_0), and where one of the tries succeeded."""
        b = (alpha * (-2 / self.sphere)).asinh().exp()
        middle, bz = (1 + b) / 2, b * self.z
        halves = bz / (denominator := self.rest + bz)
        exponent = (b / middle).sub(halves, alpha=2) * alpha
        accepted = self.thresholds <= exponent.add((middle / denominator).log(), alpha=self.sphere)
        found, first = accepted.max(0, keepdim=True)
        return 2 * halves.gather(0, first)[0], found[0]


def _tries(radius: Tensor | float, angle: Tensor, test: Tensor) -> tuple[Tensor, ...]:
    """The fields of `_Tries`, from uniform numbers."""
    z = (1 + radius * (angle * math.tau).cos()) / 2
    return z, 1 - z, test.log()


def _draws(like: Tensor, count: int, rng: torch.Generator) -> list[tuple[_Tries, Tensor, Tensor]]:
    """For `count` subgroups at once: the tries, and a direction as its height and its complex rest."""
    uniform = like.real.new_empty(count, 3 * _TRIES + 2, *like.shape).uniform_(generator=rng)
    radius, angle, test = uniform[:, :-2].unflatten(1, (_TRIES, 3)).flip(1).unbind(2)
    height = 2 * uniform[:, -2] - 1
    sideways = torch.polar((1 - height.square()).sqrt(), math.tau * uniform[:, -1])
    tries = [_Tries(3, *numbers) for numbers in zip(*_tries(radius.sqrt(), angle, test), strict=True)]
    return list(zip(tries, height, sideways, strict=True))


def _thermal(
    p: Tensor, q: Tensor, size: Tensor, coupling: float, draw: tuple[_Tries, Tensor, Tensor]
) -> Quaternion:
    """A draw around the unit quaternion (p, q) / size, or 1 where all tries fail."""
    tries, height, sideways = draw
    gap, found = tries.gap(coupling * size)
    radius = (gap * (2 - gap)).abs().sqrt()
    x, y, scale = torch.complex(1 - gap, radius * height), radius * sideways, found / size
    a, b = torch.addcmul(x * p, y, q.conj(), value=-1), torch.addcmul(x * q, y, p.conj())
    return torch.addcmul(~found, a, scale), b * scale


def _reflection(p: Tensor, q: Tensor, size: Tensor) -> Quaternion:
    """The square of the unit quaternion c = (p, q) / size, which is 2 c_0 c - 1."""
    factor = 2 * p.real / size.square()
    return p * factor - 1, q * factor


def _turn(total: Tensor, coupling: float, rng: torch.Generator | None) -> Tensor:
    """A phase z for the density exp(coupling Re z total)."""
    centre = (total + 1e-15).sgn().conj()
    if rng is None:
        return centre * centre
    uniform = total.real.new_empty(2 * _TRIES + 1, *total.shape).uniform_(generator=rng)
    angle, test = uniform[:-1].unflatten(0, (_TRIES, 2)).flip(0).unbind(1)
    gap, found = _Tries(1, *_tries(1.0, angle, test)).gap(coupling * total.abs())
    sine = (gap * (2 - gap)).abs().sqrt().copysign(uniform[-1] - 0.5)
    return torch.where(found, torch.complex(1 - gap, sine) * centre, 1)


def update_subgroups(
    links: Tensor, loops: Tensor, coupling: float, rng: torch.Generator | None, special: bool
) -> Tensor:
    """New links for the density exp(coupling Re Tr U S), given `loops` = U S. Overrelaxation if no `rng`.

    The number of tries is fixed so that the host never waits for the device. Where all fail the link stays,
    which is exact because the chance of that is the same everywhere in the subgroup.
    """
    n, pairs = links.shape[-1], list(combinations(range(links.shape[-1]), 2))
    both = [matrices.movedim((-2, -1), (0, 1)) for matrices in (links, loops)]
    rows = list(torch.cat(both, 1))  # each (2 N, ...), of U and of U S
    draws = _draws(rows[0][0], len(pairs), rng) if rng is not None and pairs else None
    for k, (i, j) in enumerate(pairs):
        # The quaternion that maximises Re Tr, times twice the size of the subgroup's part of U S.
        p, q = rows[i][n + i].conj() + rows[j][n + j] + _TINY, rows[j][n + i].conj() - rows[i][n + j]
        size = torch.hypot(p.abs(), q.abs())
        a, b = _reflection(p, q, size) if draws is None else _thermal(p, q, size, coupling, draws[k])
        upper = torch.addcmul(a * rows[i], b, rows[j])
        rows[i], rows[j] = upper, torch.addcmul(a.conj() * rows[j], b.conj(), rows[i], value=-1)
    links, loops = torch.stack(rows).movedim((0, 1), (-2, -1)).split(n, -1)
    return links if special else links * _turn(trace(loops), coupling, rng)[..., None, None]

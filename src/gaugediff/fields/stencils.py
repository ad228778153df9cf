"""Plaquettes and staples of `Field.matrices()`, complex (B, channels, links, N, N), in plain PyTorch."""

from collections.abc import Callable, Iterator
from functools import cache, reduce
from itertools import combinations

import torch
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.group import matmul
from gaugediff.fields.lattice import (
    Lattice,
    distant_links,
    independent_links,
    rectangles_by_link,
    staples_by_link,
)


def links_fastest(matrices: Tensor) -> Tensor:
    """The same tensor with the link axis innermost in memory, so that elementwise work is vectorised."""
    return matrices.movedim(2, -1).contiguous().movedim(-1, 2)


def each(values: Tensor) -> Tensor:
    """(B,) -> (B, 1, 1, 1, 1)."""
    return values[:, None, None, None, None]


def select(matrices: Tensor, index: Tensor) -> Tensor:
    return matrices.movedim(2, -1)[..., index].movedim(-1, 2)


def replaced(matrices: Tensor, index: Tensor, values: Tensor) -> Tensor:
    result = matrices.clone()
    result[:, :, index] = values
    return result


def _shift(matrices: Tensor, mu: int, step: int) -> Tensor:
    """M(x + step mu), for (B, channels, *L, N, N)."""
    return matrices.movedim((-2, -1), (2, 3)).roll(-step, 4 + mu).movedim((2, 3), (-2, -1))


def plaquettes(matrices: Tensor, lattice: Lattice) -> Iterator[tuple[int, int, list[Tensor]]]:
    """For each plane mu < nu, the links a, b, c, d of a b c^† d^†, each (B, channels, *L, N, N)."""
    by_direction = matrices.unflatten(2, lattice.link_shape).movedim((-3, -2, -1), (0, 3, 4))
    u = list(by_direction.contiguous().movedim((3, 4), (-2, -1)))
    for mu, nu in combinations(range(len(u)), 2):
        yield mu, nu, [u[mu], _shift(u[nu], mu, 1), _shift(u[mu], nu, 1), u[nu]]


def staple_sums(
    matrices: Tensor, lattice: Lattice, weight: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Each link's staples. `weight` turns the trace of the plaquette that one closes into its factor."""
    if matrices.shape[2] != lattice.links:
        raise ValueError(f"staples need all {lattice.links} links, got {matrices.shape[2]}")
    charge(matrices.shape[:3].numel())
    terms: list[list[Tensor]] = [[] for _ in lattice.extents]
    for mu, nu, (a, b, c, d) in plaquettes(matrices, lattice):
        x, y = matmul(b, c.mH), matmul(d.mH, a)
        if weight is not None:
            f = weight((x * y.mT).sum((-2, -1), keepdim=True))
            x, y = x * f, y * f
        terms[mu].append(matmul(x, d.mH) + _shift(matmul(y, b), nu, -1).mH)
        terms[nu].append(_shift(matmul(c.mH, y), mu, -1) + matmul(a, x).mH)
    sums = [sum(rest, first).movedim((-2, -1), (2, 3)) for first, *rest in terms]
    return torch.stack(sums, -1).flatten(4).movedim(-1, 2)


@cache
def link_sets(lattice: Lattice, device: torch.device, distant: bool = False) -> list[Tensor]:
    """`independent_links` or `distant_links` on a device."""
    sets = distant_links(lattice) if distant else independent_links(lattice)
    return [torch.as_tensor(index, device=device) for index in sets]


@cache
def _staple_table(lattice: Lattice, device: torch.device) -> Tensor:
    return torch.as_tensor(staples_by_link(lattice).astype("int64"), device=device)


def _staples_at(matrices: Tensor, lattice: Lattice, index: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The upper and the lower staple of a set of links, plane by plane."""
    charge(len(matrices) * len(index))
    for plane in _staple_table(lattice, matrices.device)[index].unbind(1):
        a, b, c, d, e, f = (select(matrices, links) for links in plane.unbind(1))
        yield matmul(a, matmul(c, b).mH), matmul(matmul(e, d).mH, f)


def loops_at(matrices: Tensor, lattice: Lattice, index: Tensor) -> Tensor:
    """U S on a set of links."""
    planes = (upper + lower for upper, lower in _staples_at(matrices, lattice, index))
    return matmul(select(matrices, index), sum(planes, matrices.new_zeros(())))


def plaquettes_at(matrices: Tensor, lattice: Lattice, index: Tensor) -> Iterator[Tensor]:
    """The terms of `loops_at`, one by one."""
    own = select(matrices, index)
    return (matmul(own, staple) for pair in _staples_at(matrices, lattice, index) for staple in pair)


@cache
def _rectangle_table(lattice: Lattice, device: torch.device) -> Tensor:
    return torch.as_tensor(rectangles_by_link(lattice).astype("int64") % (2 * lattice.links), device=device)


def rectangle_staples(matrices: Tensor, lattice: Lattice, index: Tensor | slice = slice(None)) -> Tensor:
    """The sum of the paths that close each of these links into a rectangle."""
    both_ways = links_fastest(torch.cat([matrices, matrices.mH.flip(2)], 2))
    paths = _rectangle_table(lattice, matrices.device)[index].unbind(1)
    first, *rest = (reduce(matmul, (select(both_ways, step) for step in path.unbind(1))) for path in paths)
    return sum(rest, first)

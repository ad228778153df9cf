"""The symmetries of the lattice that a theory has, found from its action."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import torch
from torch import Tensor

from gaugediff.diffusion.symmetry import Move, moves_on
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import uncounted
from gaugediff.fields.randomness import generator
from gaugediff.fields.spinors import boundary_signs
from gaugediff.fields.symmetries import reflect, rotate, translate
from gaugediff.networks.axes import Classes, classes_of
from gaugediff.physics.differentiated import Differentiated
from gaugediff.physics.theory import Theory

_ROUNDING = 1e-10


@dataclass(frozen=True)
class Symmetries:
    translations: tuple[int, ...]
    """The axes along which a shift by one site is one."""
    reflections: tuple[int, ...]
    rotations: tuple[tuple[int, int], ...]
    """The pairs of axes that a right angle exchanges."""
    is_plain: bool = True
    """Whether neighbouring slices are known not to be anticorrelated."""


class _Probe:
    """Tries transformations on a user's terms, with a rough field and a smooth one."""

    def __init__(self, theory: Theory) -> None:
        self.terms = [term for term in theory.terms if isinstance(term, Differentiated)]
        if self.terms:
            group, rng = theory.group, generator(0, "symmetries")
            rough = Backend("torch", dtype=torch.complex128).haar(group, theory.lattice, 1, rng).unpack()
            self.links = torch.cat([rough, group.exp(0.3 * group.gaussian_like(rough, rng))])
            self.values = self._action(self.links)

    def _action(self, links: Tensor) -> Tensor:
        with torch.no_grad(), uncounted():
            return torch.stack([term.of(links) for term in self.terms]).sum(0)

    def _has_values(self, links: Tensor, values: Tensor) -> bool:
        rounding = max(_ROUNDING, 16 * torch.finfo(values.dtype).eps)
        # An action may forbid rough fields, by an infinite value.
        change, size = (
            x.nan_to_num(0, 0, 0).abs().max() for x in (self._action(links.contiguous()) - values, values)
        )
        return bool(change <= rounding * size)

    def keeps(self, transform: Callable[[Tensor], Tensor]) -> bool:
        return not self.terms or self._has_values(transform(self.links), self.values)

    def keeps_reflection(self, mu: int) -> bool:
        """The mirror of an open boundary lies between the last slice and the first."""
        return any(self.keeps(partial(_reflected, mu=mu, steps=steps)) for steps in (0, -1))

    def keeps_rotation(self, mu: int, nu: int) -> bool:
        """On unequal extents it tries fields that repeat a square, which a local action cannot tell."""
        extents = self.links.shape[1:-3]
        side = math.gcd(extents[mu], extents[nu])
        square = self.links.narrow(1 + mu, 0, side).narrow(1 + nu, 0, side)
        repeats = [whole // part for whole, part in zip(self.links.shape, square.shape, strict=True)]
        return self._has_values(rotate(square, mu, nu).repeat(repeats), self._action(square.repeat(repeats)))


def _reflected(links: Tensor, mu: int, steps: int) -> Tensor:
    return translate(reflect(links, mu), mu, steps)


def symmetries_of(theory: Theory) -> Symmetries:
    """For an unknown action, all that the lattice allows: only data can say which of them hold."""
    lattice, axes = theory.lattice, range(0 if theory.is_matrix_model else theory.lattice.dimension)
    pairs = [(mu, nu) for mu, nu in combinations(axes, 2) if lattice.extents[mu] == lattice.extents[nu]]
    if not theory.is_known:
        return Symmetries(tuple(axes), tuple(axes), tuple(pairs), is_plain=False)
    if theory.fermions is not None:
        signs = boundary_signs(lattice).reshape(-1, lattice.dimension).min(0)
        pairs = [(mu, nu) for mu, nu in pairs if signs[mu] == signs[nu]]
    probe = _Probe(theory)
    return Symmetries(
        tuple(mu for mu in axes if probe.keeps(partial(translate, mu=mu, steps=1))),
        tuple(filter(probe.keeps_reflection, axes)),
        tuple((mu, nu) for mu, nu in pairs if probe.keeps(partial(rotate, mu=mu, nu=nu))),
        is_plain=not probe.terms and theory.gauge_action.get("c1", 0) <= 0,
    )


def lacking_in_action(theory: Theory) -> list[Move]:
    """What changes a user's own terms. A mirror may lie anywhere on an axis that has no translations."""
    if not theory.has_own_action:
        return []
    probe, found = _Probe(theory), list[Move]()
    for move in moves_on(theory.lattice):
        if move.symmetry == "rotation":
            is_kept = probe.keeps_rotation(*move.axes)
        elif move.symmetry == "reflection":
            is_kept = Move("translation", move.axes) in found or probe.keeps_reflection(*move.axes)
        else:
            is_kept = probe.keeps(move.of(theory))
        if not is_kept and not (theory.is_matrix_model and move.axes):
            found.append(move)
    return found


def classes_without(moves: Container[Move], dimension: int) -> Classes:
    """Axes are alike if they differ from the same others. Data may show only some of the differences."""
    axes = range(dimension)
    return classes_of(
        tuple(Move("rotation", (min(mu, nu), max(mu, nu))) in moves for nu in axes) for mu in axes
    )


def classes_in_theory(theory: Theory) -> Classes:
    return classes_without(lacking_in_action(theory), theory.lattice.dimension)

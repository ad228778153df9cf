"""An action is a sum of terms, each with a value and a force."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.dynamics import free, leapfrog, omelyan


class Potential(ABC):
    """What molecular dynamics needs."""

    dear: ClassVar[bool] = False
    """Whether a force takes a linear solve, and so belongs on the coarser scale of time."""

    @abstractmethod
    def value(self, links: Field) -> Tensor:
        """In float64, (B,)."""

    @abstractmethod
    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        """momentum + step force, where the force is -T_a d_a value."""

    def leapfrog(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Field]:
        """Links and momenta after `steps` steps in this potential alone."""
        return leapfrog(self.kick, links, momentum, step, steps)

    def trajectory(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Tensor]:
        """The links of `leapfrog`, unitary again, and the change of |P|^2 / 2 + value in float64, (B,)."""
        before = momentum.dot(momentum) / 2 + self.value(links)
        links, momentum = self.leapfrog(links, momentum, step, steps)
        links = links.reunitarise()
        return links, momentum.dot(momentum) / 2 + self.value(links) - before


class Term(Potential):
    @abstractmethod
    def laplacian(self, links: Field) -> Tensor:
        """The sum of d_a d_a value over all links, (B,). A loop through P different links gives -P C."""

    @abstractmethod
    def stiffness(self, group: Group, lattice: Lattice) -> float:
        """The second derivative along one link of the unit field."""

    def steepest(self, group: Group, lattice: Lattice) -> float:
        """The greatest size of that derivative among the links of one site."""
        return abs(self.stiffness(group, lattice))

    def refreshed(self, links: Field, rng: torch.Generator, shift: float = 0.0) -> Potential:
        """With any auxiliary fields drawn for these links. There, its force has this term's as its mean.

        A `shift` smooths the poles of that force, and leaves the value as it is.
        """
        return self

    def preconditioned(self, ratio: float) -> "Term":
        """The same term, `refreshed` with the help of heavier quarks if it has any: see `Determinant`."""
        return self

    def safe_shift(self, links: Field, rng: torch.Generator) -> float:
        """A `shift` that costs little acceptance on links like these."""
        return 0.0

    def require_value(self, purpose: str, n: int, lattice: Lattice) -> None:
        """Refuse a size at which the exact value is out of reach."""


class Splitting(NamedTuple):
    """How molecular dynamics divides a force that has dear parts."""

    ratio: float = 0.0
    """For `Term.preconditioned`, or 0 for none."""
    fineness: int = 1
    """A factor on the steps of the cheap parts."""


PLAIN = Splitting()


@dataclass(frozen=True)
class Sum(Potential):
    parts: tuple[Potential, ...]
    inner_steps: int = 1
    """Of the cheap parts, between two kicks of the dear ones."""

    @property
    def dear(self) -> bool:  # type: ignore[override]
        return any(part.dear for part in self.parts)

    def value(self, links: Field) -> Tensor:
        first, *rest = (part.value(links) for part in self.parts)
        return sum(rest, first)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        for part in self.parts:
            momentum = part.kick(links, step, momentum)
        assert momentum is not None
        return momentum

    def leapfrog(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Field]:
        """With dear parts, Omelyan's integrator on two scales, one step of which stands for two."""
        cheap, dear = (Sum(tuple(part for part in self.parts if part.dear == kind)) for kind in (False, True))
        if not dear.parts:
            integrate = self.parts[0].leapfrog if len(self.parts) == 1 else super().leapfrog
            return integrate(links, momentum, step, steps)

        def drift(links: Field, momentum: Field, time: Factor) -> tuple[Field, Field]:
            return omelyan(cheap.kick, free, links, momentum, time / self.inner_steps, self.inner_steps)

        pairs = (steps + 1) // 2
        return omelyan(dear.kick, drift, links, momentum, step * (steps / pairs), pairs)

    def trajectory(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Tensor]:
        integrate = self.parts[0].trajectory if len(self.parts) == 1 and not self.dear else super().trajectory
        return integrate(links, momentum, step, steps)


@dataclass(frozen=True)
class LinkTrace(Term):
    """-coupling Re Tr U, the action of the matrix model."""

    coupling: float

    def value(self, links: Field) -> Tensor:
        return -self.coupling * links.traces().real.sum(1, dtype=torch.float64)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        change = links.algebra() * (-self.coupling * step)
        return change if momentum is None else momentum + change

    def laplacian(self, links: Field) -> Tensor:
        return -links.group.casimir * self.value(links)

    def stiffness(self, group: Group, lattice: Lattice) -> float:
        return self.coupling

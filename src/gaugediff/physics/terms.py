"""An action is a sum of terms, each with a value and a force."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.dynamics import leapfrog


class Term(ABC):
    @abstractmethod
    def value(self, links: Field) -> Tensor:
        """In float64, (B,)."""

    @abstractmethod
    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        """momentum + step force, where the force is -T_a d_a value."""

    @abstractmethod
    def laplacian(self, links: Field) -> Tensor:
        """The sum of d_a d_a value over all links, (B,). A loop through P different links gives -P C."""

    @abstractmethod
    def stiffness(self, group: Group, lattice: Lattice) -> float:
        """The second derivative along one link of the unit field."""

    def leapfrog(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Field]:
        """Links and momenta after `steps` steps under this term alone."""
        return leapfrog(self.kick, links, momentum, step, steps)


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

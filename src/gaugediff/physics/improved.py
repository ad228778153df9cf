"""Actions of plaquettes and rectangles."""

from dataclasses import dataclass

from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_FORCE
from gaugediff.fields.field import Factor, Field, fusable
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.stencils import rectangle_staples
from gaugediff.physics.terms import Term
from gaugediff.physics.wilson import staple_kick


@fusable
def improved_staples(links: Field, plaquette: float, rectangle: float) -> Field:
    """`plaquette` times `Field.staples`, plus `rectangle` times the paths that close a rectangle."""
    links._charge(RECTANGLE_FORCE - 1)
    longer = links.with_matrices(rectangle_staples(links.matrices(), links.lattice))
    return (longer * rectangle).plus(links.staples(), plaquette)


@dataclass(frozen=True)
class Improved(Term):
    """-coupling sum Re Tr (c0 plaquette + c1 rectangle), with c0 = 1 - 8 c1 and both orientations."""

    coupling: float
    c1: float

    @property
    def c0(self) -> float:
        return 1 - 8 * self.c1

    def _loops(self, links: Field, plaquette: float, rectangle: float) -> Tensor:
        """The sum of Re Tr U S, in which a loop occurs once for each of its links."""
        return improved_staples(links, plaquette, rectangle).dot(links.adjoint())

    def value(self, links: Field) -> Tensor:
        return -self.coupling * self._loops(links, self.c0 / 4, self.c1 / 6)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        return staple_kick(links, improved_staples(links, self.c0, self.c1), -self.coupling * step, momentum)

    def laplacian(self, links: Field) -> Tensor:
        return self.coupling * links.group.casimir * self._loops(links, self.c0, self.c1)

    def stiffness(self, group: Group, lattice: Lattice) -> float:
        return self.coupling * (2 * lattice.dimension - 2) * (self.c0 + 3 * self.c1)

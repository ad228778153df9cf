"""Wilson's action."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field, fusable
from gaugediff.fields.group import Group, matmul
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.stencils import plaquettes
from gaugediff.physics.dynamics import leapfrog
from gaugediff.physics.terms import Term


@fusable
def plaquette_sum(links: Field) -> Tensor:
    """sum_p Re Tr U_p in float64, (B,)."""
    total = torch.zeros(links.batch, dtype=torch.float64, device=links.device)
    for a, b, c, d in plaquettes(links.matrices(), links.lattice):
        traces = (matmul(a, b) * matmul(d, c).conj()).sum((-2, -1)).real
        total = total + traces.flatten(1).sum(1, dtype=torch.float64)
    return total


@fusable
def staple_kick(links: Field, staples: Field, factor: Factor, momentum: Field | None = None) -> Field:
    """momentum + factor algebra(U S). The staples S are used up: a kernel may write over them."""
    change = (links @ staples).algebra() * factor
    return change if momentum is None else momentum + change


def plaquette_kick(links: Field, factor: Factor, momentum: Field | None = None) -> Field:
    return staple_kick(links, links.staples(), factor, momentum)


@fusable
def plaquette_leapfrog(
    links: Field, momentum: Field, coupling: float, step: Factor, steps: int
) -> tuple[Field, Field]:
    """Links and momenta after `steps` steps in the potential -coupling sum_p Re Tr U_p."""
    return leapfrog(Plaquettes(coupling).kick, links, momentum, step, steps)


@fusable
def plaquette_trajectory(
    links: Field, momentum: Field, coupling: float, step: Factor, steps: int
) -> tuple[Field, Tensor]:
    """`Potential.trajectory` in that potential."""
    return Term.trajectory(Plaquettes(coupling), links, momentum, step, steps)


@dataclass(frozen=True)
class Plaquettes(Term):
    """-coupling sum_p Re Tr U_p.

    Its terms with U are -coupling Re Tr(U S), and T_a Re Tr(T_a M) = -algebra(M).
    """

    coupling: float

    def value(self, links: Field) -> Tensor:
        return -self.coupling * plaquette_sum(links)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        return plaquette_kick(links, -self.coupling * step, momentum)

    def laplacian(self, links: Field) -> Tensor:
        return -4 * links.group.casimir * self.value(links)

    def stiffness(self, group: Group, lattice: Lattice) -> float:
        return self.coupling * (2 * lattice.dimension - 2)

    def leapfrog(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Field]:
        return plaquette_leapfrog(links, momentum, self.coupling, step, steps)

    def trajectory(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Tensor]:
        return plaquette_trajectory(links, momentum, self.coupling, step, steps)

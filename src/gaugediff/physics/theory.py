"""The distribution to sample: a group, a lattice and a sum of action terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.physics.dynamics import leapfrog
from gaugediff.physics.terms import LinkTrace, Term
from gaugediff.physics.wilson import Plaquettes
from gaugediff.problems import InputError, require_positive

Links = TypeVar("Links", Tensor, Field)


@dataclass(frozen=True, init=False, repr=False)
class Theory:
    """The density exp(-S) with S = -beta sum_p Re Tr U_p / N, as in `Theory("su3", "8x8", beta=6)`.

    The lattice `None` is the matrix model, whose one link stands for the plaquettes.
    """

    group: SU
    lattice: Lattice
    beta: float

    def __init__(self, group: SU | str, lattice: Lattice | str | Sequence[int] | None, beta: float) -> None:
        object.__setattr__(self, "group", SU.parse(group))
        object.__setattr__(self, "lattice", MATRIX if lattice is None else Lattice.parse(lattice))
        object.__setattr__(self, "beta", require_positive("beta", beta, or_zero=True))
        if not self.is_matrix_model and (self.lattice.dimension < 2 or min(self.lattice.extents) < 2):
            raise InputError(f"lattice {self.lattice} needs at least two extents, each at least 2")

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Theory":
        return cls(settings["group"], settings["lattice"], settings["beta"])

    def to_dict(self) -> dict[str, Any]:
        return {"group": self.group.name, "lattice": list(self.lattice.extents), "beta": self.beta}

    def __str__(self) -> str:
        place = "matrix model" if self.is_matrix_model else f"on {self.lattice}"
        return f"{self.group} {place}, beta = {self.beta:.10g}"

    def __repr__(self) -> str:
        lattice = None if self.is_matrix_model else str(self.lattice)
        return f"Theory({self.group.name!r}, {lattice!r}, beta={self.beta!r})"

    def on(self, lattice: object) -> "Theory":
        """The same theory on another lattice of its dimension. `None` keeps the lattice."""
        other = self.lattice if lattice is None else Lattice.parse(lattice)
        if other.dimension != self.lattice.dimension:
            raise InputError(f"lattice {other} has another dimension than the model, which is of {self}")
        return Theory(self.group, other, self.beta)

    @property
    def is_matrix_model(self) -> bool:
        return self.lattice == MATRIX

    @property
    def coupling(self) -> float:
        """The factor of -Re Tr U_p in the action."""
        return self.beta / self.group.n

    @property
    def perimeter(self) -> int:
        """The number of links in each term of the action."""
        return 1 if self.is_matrix_model else 4

    @property
    def terms(self) -> tuple[Term, ...]:
        return (LinkTrace(self.coupling) if self.is_matrix_model else Plaquettes(self.coupling),)

    def require_fit(self, links: Tensor, any_extents: bool = False) -> None:
        """Refuse links (B, *L, D, N, N) of another group or lattice."""
        lattice = Lattice.of(links)
        fits = lattice.dimension == self.lattice.dimension if any_extents else lattice == self.lattice
        if links.shape[-1] != self.group.n or not fits:
            raise InputError(f"links of shape {tuple(links.shape)} are not those of {self}")

    def _field(self, links: Tensor | Field) -> Field:
        if isinstance(links, Field):
            return links
        self.require_fit(links)
        return Backend.of(links).pack(links)

    def action(self, links: Tensor | Field) -> Tensor:
        """S in float64. (B, *L, D, N, N) -> (B,)."""
        field = self._field(links)
        first, *rest = (term.value(field) for term in self.terms)
        return sum(rest, first)

    def force(self, links: Links) -> Links:
        """-T_a d_a S, the score of exp(-S), in the shape of the links."""
        force = self.kick(self._field(links), 1.0, None)
        return force if isinstance(links, Field) else force.unpack()

    def schwinger_dyson(self, links: Tensor | Field) -> Tensor:
        """|grad S|^2 - Laplacian S for each component of the force, (B,). Its mean is 0 in the theory."""
        field = self._field(links)
        force = self.force(field)
        laplacian = sum(term.laplacian(field) for term in self.terms)
        return (force.dot(force) - laplacian) / (self.lattice.links * self.group.dimension)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        """momentum + step force, in one pass for each term."""
        for term in self.terms:
            momentum = term.kick(links, step, momentum)
        assert momentum is not None
        return momentum

    def leapfrog(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Field]:
        """Links and momenta after `steps` steps of molecular dynamics."""
        first, *rest = self.terms
        if rest:
            return leapfrog(self.kick, links, momentum, step, steps)
        return first.leapfrog(links, momentum, step, steps)


def require_theory(theory: object) -> None:
    if not isinstance(theory, Theory):
        raise InputError(
            f'expected a theory such as Theory("su3", "8x8", beta=6), got {type(theory).__name__}'
        )

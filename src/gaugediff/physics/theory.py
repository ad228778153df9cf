"""The distribution to sample: a group, a lattice and the Wilson action."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.problems import InputError, require_positive


@dataclass(frozen=True)
class Theory:
    """S = -beta sum_p Re Tr U_p / N. On the lattice `MATRIX`, the one link stands for the plaquettes."""

    group: SU
    lattice: Lattice
    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", require_positive("beta", self.beta, or_zero=True))
        if not self.is_matrix_model and (self.lattice.dimension < 2 or min(self.lattice.extents) < 2):
            raise InputError(f"lattice {self.lattice} needs at least two extents, each at least 2")

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Theory":
        return cls(SU.parse(settings["group"]), Lattice.parse(settings["lattice"]), settings["beta"])

    def to_dict(self) -> dict[str, Any]:
        return {"group": self.group.name, "lattice": list(self.lattice.extents), "beta": self.beta}

    def __str__(self) -> str:
        place = "matrix model" if self.is_matrix_model else f"on {self.lattice}"
        return f"{self.group} {place}, beta = {self.beta:.10g}"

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

    def action(self, links: Field) -> Tensor:
        """In float64, (B,)."""
        if self.is_matrix_model:
            return -self.coupling * links.traces().real.sum(1, dtype=torch.float64)
        return -self.coupling * links.plaquette_sum()

    def force(self, links: Field) -> Field:
        """-T_a d_a S, the score of exp(-S).

        The terms of S with U are -(beta / N) Re Tr(U S_U), and T_a Re Tr(T_a M) = -algebra(M).
        """
        return self.kick(links, 1.0, None)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        """momentum + step force, in one pass."""
        if not self.is_matrix_model:
            return links.kick(-self.coupling * step, momentum)
        change = links.algebra() * (-self.coupling * step)
        return change if momentum is None else momentum + change

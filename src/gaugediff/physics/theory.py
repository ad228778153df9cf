"""The distribution to sample: a group, a lattice and a sum of action terms."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from gaugediff.arrays import as_tensor
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.fields.randomness import seeded_by
from gaugediff.physics.actions import BUILT_IN, UNKNOWN, WILSON, action_terms, canonical_action, describe
from gaugediff.physics.determinant import Determinant
from gaugediff.physics.dirac import Fermions, require_chequered
from gaugediff.physics.terms import PLAIN, Splitting, Sum, Term
from gaugediff.problems import InputError, require_positive
from gaugediff.registry import Choice, Part
from gaugediff.values import plain

Links = TypeVar("Links", Tensor, Field)

KEYS = frozenset({"group", "lattice", "beta", "action", "fermions"})
"""Of `Theory.to_dict`. The first three are always there."""
_USUAL_COUPLING = 2.0


@dataclass(frozen=True, init=False, repr=False)
class Theory:
    """The density exp(-S), as in `Theory("su3", "8x8", beta=6)`.

    Args:
        group: "su2", "su3", "u1", "u2", or any other SU(N) or U(N).
        lattice: Its extents. `None` is the matrix model, whose one link stands for the plaquettes.
        beta: The coupling, which an unknown action does not have.
        action: "wilson" is -beta sum_p Re Tr U_p / N. Others are "symanzik", "iwasaki", "dbw2",
            `{"c1": -0.2}`, a registered name with or without settings, and "unknown", for data alone.
        fermions: Two flavours, as `{"name": "wilson", "kappa": 0.156}`, with a twisted mass `mu` if you like.
    """

    group: Group
    lattice: Lattice
    _beta: float | None
    _action: str
    """As JSON, which can be hashed."""
    fermions: Fermions | None

    def __init__(
        self,
        group: Group | str,
        lattice: Lattice | str | Sequence[int] | None,
        beta: float | None = None,
        action: Choice = "wilson",
        fermions: Choice | None = None,
    ) -> None:
        part = canonical_action(action)
        if part == UNKNOWN and beta is not None:
            raise InputError("action=unknown has no coupling: drop beta")
        vars(self).update(
            group=Group.parse(group),
            lattice=MATRIX if lattice is None else Lattice.parse(plain(lattice)),
            _beta=None if part == UNKNOWN else require_positive("beta", beta, or_zero=True),
            _action=json.dumps(part),
            fermions=Fermions.parse(fermions),
        )
        if self.fermions is not None:
            self.require_known(
                "fermions=wilson", "files of an unknown action may have any fermions, so drop it"
            )
            require_chequered(self.lattice)
        if not self.is_matrix_model and (self.lattice.dimension < 2 or min(self.lattice.extents) < 2):
            raise InputError(f"lattice {self.lattice} needs at least two extents, each at least 2")
        if self.is_known:
            self.terms  # noqa: B018 (building them checks them)

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Theory":
        return cls(
            settings["group"],
            settings["lattice"],
            settings["beta"],
            settings.get("action", WILSON),
            settings.get("fermions"),
        )

    def to_dict(self) -> dict[str, Any]:
        """Without an `action`, it is Wilson's."""
        found: Part = {"group": self.group.name, "lattice": list(self.lattice.extents), "beta": self._beta}
        found |= {} if self.gauge_action == WILSON else {"action": self.gauge_action}
        return found | ({"fermions": self.fermions.to_dict()} if self.fermions else {})

    def __reduce__(self) -> tuple[Any, ...]:
        return Theory.from_dict, (self.to_dict(),)

    def __str__(self) -> str:
        words = [f"{self.group} matrix model" if self.is_matrix_model else f"{self.group} on {self.lattice}"]
        words += [] if self.gauge_action == WILSON else [describe(self.gauge_action)]
        words += [f"beta = {self.beta:.10g}"] if self.is_known else []
        return ", ".join(words + ([str(self.fermions)] if self.fermions else []))

    def __repr__(self) -> str:
        lattice = None if self.is_matrix_model else str(self.lattice)
        rest = "".join(f", {key}={value!r}" for key, value in list(self.to_dict().items())[2:])
        return f"Theory({self.group.name!r}, {lattice!r}{rest})"

    def on(self, lattice: object) -> "Theory":
        """The same theory on another lattice of its dimension. `None` keeps the lattice."""
        other = self.lattice if lattice is None else Lattice.parse(plain(lattice))
        if other.dimension != self.lattice.dimension:
            raise InputError(f"lattice {other} has another dimension than the model, which is of {self}")
        return Theory.from_dict(self.to_dict() | {"lattice": other})

    def at(self, beta: float | None) -> "Theory":
        """The same theory at another coupling. `None` keeps the coupling."""
        return self if beta is None else Theory.from_dict(self.to_dict() | {"beta": beta})

    @property
    def gauge_action(self) -> Part:
        """Its name and settings."""
        return json.loads(self._action)

    @property
    def is_known(self) -> bool:
        return self._beta is not None

    @cached_property
    def is_wilson(self) -> bool:
        """Whether Wilson's action is all there is."""
        return self.gauge_action == WILSON and self.fermions is None

    @cached_property
    def has_own_action(self) -> bool:
        """Whether it has a user's function, which may lack any symmetry."""
        return self.gauge_action["name"] not in BUILT_IN

    @property
    def is_matrix_model(self) -> bool:
        return self.lattice == MATRIX

    def require_known(self, purpose: str, remedy: str = "") -> None:
        if not self.is_known:
            raise InputError(
                f"{purpose} needs an action, and this one is unknown" + f": {remedy}" * bool(remedy)
            )

    def require_value(self, purpose: str) -> None:
        """Refuse if the action cannot be computed exactly."""
        self.require_known(purpose)
        for term in self.terms:
            term.require_value(purpose, self.group.n, self.lattice)

    @property
    def beta(self) -> float:
        self.require_known("a coupling")
        assert self._beta is not None
        return self._beta

    @property
    def coupling(self) -> float:
        """The factor of -Re Tr U_p in Wilson's action."""
        return self.beta / self.group.n

    @property
    def perimeter(self) -> int:
        """The number of links in the shortest loop."""
        return 1 if self.is_matrix_model else 4

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        self.require_known("a value or a force")
        gauge = action_terms(self.gauge_action, self.group, self.lattice, self.beta)
        return gauge if self.fermions is None else (*gauge, Determinant(self.fermions))

    @cached_property
    def stiffness(self) -> float:
        """The scale of the force's steepness, which sizes steps and scores."""
        if not self.is_known:
            return _USUAL_COUPLING * max(1, 2 * self.lattice.dimension - 2)
        return sum(abs(term.stiffness(self.group, self.lattice)) for term in self.terms)

    @cached_property
    def steepest(self) -> float:
        """`stiffness` is that of a link along the first axis, and this the greatest along any."""
        return sum(term.steepest(self.group, self.lattice) for term in self.terms)

    def require_fit(self, links: Tensor, any_extents: bool = False) -> None:
        """Refuse links (B, *L, D, N, N) of another group or lattice."""
        lattice = Lattice.of(links)
        fits = lattice.dimension == self.lattice.dimension if any_extents else lattice == self.lattice
        if links.shape[-1] != self.group.n or not fits:
            raise InputError(f"links of shape {tuple(links.shape)} are not those of {self}")

    def _field(self, links: Tensor | Field) -> Field:
        if isinstance(links, Field):
            return links
        self.require_fit(links := as_tensor(links))
        return Backend.of(links).pack(links, self.group)

    def action(self, links: Tensor | Field) -> Tensor:
        """S in float64. (B, *L, D, N, N) -> (B,)."""
        return Sum(self.terms).value(self._field(links))

    def force(self, links: Links) -> Links:
        """-T_a d_a S, the score of exp(-S), in the shape of the links."""
        force = self.kick(self._field(links), 1.0, None)
        return force if isinstance(links, Field) else force.unpack()

    def schwinger_dyson(self, links: Tensor | Field) -> Tensor:
        """grad S_g . grad S - Laplacian S_g for each component of the force, (B,).

        S_g is the action without its fermions. The mean is 0 in the theory.
        """
        field = self._field(links)
        gauge = tuple(term for term in self.terms if not term.dear)
        force = Sum(gauge).kick(field, 1.0, None)
        whole = force if self.fermions is None else self.noisy_force(field, seeded_by(field.unpack()))
        laplacian = sum(term.laplacian(field) for term in gauge)
        return (force.dot(whole) - laplacian) / (self.lattice.links * self.group.dimension)

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        """momentum + step force, in one pass for each term."""
        return Sum(self.terms).kick(links, step, momentum)

    def leapfrog(self, links: Field, momentum: Field, step: Factor, steps: int) -> tuple[Field, Field]:
        """Links and momenta after `steps` steps of molecular dynamics."""
        return Sum(self.terms).leapfrog(links, momentum, step, steps)

    def refreshed(
        self, links: Field, rng: torch.Generator, shift: float = 0.0, splitting: Splitting = PLAIN
    ) -> Sum:
        """The potential of one trajectory from these links, with pseudofermions for the determinant."""
        terms = [term.preconditioned(splitting.ratio) for term in self.terms]
        inner_steps = (1 + int(math.sqrt(self.stiffness) / 4)) * splitting.fineness
        return Sum(tuple(term.refreshed(links, rng, shift) for term in terms), inner_steps)

    def noisy_force(self, links: Field, rng: torch.Generator) -> Field:
        """Its mean is the force. Only fermions make it noisy, and it takes one solve at any size."""
        return self.refreshed(links, rng).kick(links, 1.0, None)


def require_theory(theory: object) -> None:
    if not isinstance(theory, Theory):
        raise InputError(
            f'expected a theory such as Theory("su3", "8x8", beta=6), got {type(theory).__name__}'
        )

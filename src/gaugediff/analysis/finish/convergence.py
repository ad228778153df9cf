"""Whether a finish is done, and what it can vouch for."""

import math
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from gaugediff.analysis.breaking import Pattern, breaking
from gaugediff.analysis.conclusion import Status
from gaugediff.analysis.errors import Series, quotient
from gaugediff.analysis.finish.drift import ENOUGH, Drift, Memory, spread
from gaugediff.analysis.finish.watch import ENERGY, PATTERN, Look
from gaugediff.analysis.tables import TEXT_WIDTH, listed, number, plain, plus_minus, text_table, with_error
from gaugediff.fields.group import Group
from gaugediff.physics.observables import CHARGES

_CHANCE = 0.05  # that any observable in equilibrium seems to drift
_SIGNIFICANT = 3.0  # standard errors
_FITTING = 16  # configurations
_FROZEN = 0.9  # a memory
_BEYOND_T0 = 0.056  # t^2 E over the Casimir, at about 0.4 t0

State = Literal["settled", "drifting", "inherited", "unresolved"]


@dataclass(frozen=True)
class Watched:
    """One observable of an automatic finish. Biases and drifts are in sigma, and NaN is unknown."""

    state: State
    """One of settled, drifting, inherited and, if the configurations are too few to tell, unresolved."""
    sigma: float
    """Its spread over the finished configurations."""
    start_bias: float
    """The mean of the start less that of the end, with its `start_error`."""
    start_error: float
    drift: float
    """The change of the mean in the second half of the updates, with its `drift_error`."""
    drift_error: float
    memory: float
    """The share of a deviation that outlasts those updates."""
    bound: float
    """The bias that is not ruled out, if it has settled."""
    means: list[float]
    """At each look, in its own units, with their `errors`."""
    errors: list[float]


@dataclass(frozen=True, repr=False)
class Convergence:
    """What an automatic finish saw. It prints as a table and its `sentence`."""

    looks: list[int]
    """The updates after which it measured."""
    configurations: int
    """How many it watched."""
    observables: dict[str, Watched]
    """By name."""
    awaited: list[str]
    """The observables for which it would have gone on, but for its limit."""
    start_patterns: list[Pattern]
    patterns: list[Pattern]
    """Significant breakings of a symmetry at the end. `start_patterns` are those of the start."""

    @property
    def updates(self) -> int:
        """How many it took."""
        return self.looks[-1]

    @property
    def is_done(self) -> bool:
        """False if it stopped at its limit."""
        return not (self.awaited or self.patterns)

    def _that_are(self, state: State) -> list[str]:
        return [name for name, row in self.observables.items() if row.state == state]

    @property
    def inherited(self) -> list[str]:
        """The observables that moved in part or not at all. The finish does not vouch for them."""
        return self._that_are("inherited")

    @property
    def status(self) -> Status:
        """That of a verdict which has nothing else to go by."""
        if self.is_done:
            return "consistent"
        return "biased" if self._that_are("drifting") or self.patterns else "unjudged"

    @property
    def bound(self) -> float:
        """The worst bias, in sigma, that is not ruled out in those that settled. At the limit, infinity."""
        bounds = [self.observables[name].bound for name in self._that_are("settled")]
        return max(bounds) if bounds and self.is_done else math.inf

    def _worst_at_start(self) -> tuple[float, float, str]:
        found = [(x.size, x.error, x.finding) for x in self.start_patterns] + [
            (
                abs(row.start_bias),
                row.start_error,
                f"{name} was too {'high' if row.start_bias > 0 else 'low'}",
            )
            for name, row in self.observables.items()
            if row.state in ("settled", "drifting")
        ]
        known = [entry for entry in found if math.isfinite(entry[0])]
        return max(known, default=(math.nan, math.nan, ""))

    @property
    def start_bias(self) -> float:
        """The worst bias that the start had, in sigma, as far as the updates showed it."""
        return self._worst_at_start()[0]

    def _outcome(self) -> str:
        if self.is_done:
            return (
                f"No observable drifts after {self.updates} updates, and a bias of up to {self.bound:.2f} "
                "sigma is not ruled out."
            )
        drifting = self._that_are("drifting")
        causes = [f"there is still a drift in {listed(drifting)}"] if drifting else []
        causes += [pattern.finding for pattern in self.patterns[:1]]
        cause = ", and ".join(causes) or f"the updates are too slow for {listed(self.awaited)}"
        return (
            f"The finish reached its limit of {self.updates} updates before it was done: {cause}. "
            "It cannot bound the bias, so raise the limit, or take a faster algorithm."
        )

    def _inheritance(self) -> str:
        partly = [name for name in self.inherited if self.observables[name].memory < _FROZEN]
        frozen = [name for name in self.inherited if name not in partly]
        facts = [f"did not move {listed(frozen)}"] if frozen else []
        facts += [f"moved {listed(partly)} only in part"] if partly else []
        proviso = ", and its bound holds only if the start had that right" * self.is_done
        return (
            f"The updates {', and '.join(facts)}. The finish does not vouch for what is inherited{proviso}."
        )

    @property
    def sentence(self) -> str:
        """The finding in words."""
        parts, (size, error, finding) = [self._outcome()], self._worst_at_start()
        if finding:
            is_significant = size > _SIGNIFICANT * error
            least = "at least " * (is_significant and not self.is_done)
            found = f": {finding}" if is_significant else ", which is not significant"
            parts.append(f"The start's worst bias was {least}{plus_minus(size, error)} sigma{found}.")
        if self.inherited:
            parts.append(self._inheritance())
        if unresolved := [name for name in self._that_are("unresolved") if name not in self.awaited]:
            parts.append(f"There are too few configurations to vouch for {listed(unresolved)}.")
        return " ".join(parts)

    def rows(self) -> list[list[str]]:
        """The table as text cells, headings first."""
        return [
            ["observable", "state", "start's bias / sigma", "drift / sigma", "memory", "bound / sigma"]
        ] + [
            [
                name,
                row.state,
                with_error(row.start_bias, row.start_error),
                with_error(row.drift, row.drift_error),
                number(row.memory, ".2f"),
                number(row.bound if self.is_done else math.nan, ".2f"),
            ]
            for name, row in self.observables.items()
        ]

    def __repr__(self) -> str:
        return f"{text_table(self.rows())}\n{textwrap.fill(self.sentence, TEXT_WIDTH)}"

    def to_dict(self) -> dict[str, Any]:
        """Everything, in the types of JSON."""
        derived = ("updates", "is_done", "bound", "start_bias", "inherited", "sentence")
        return plain({name: getattr(self, name) for name in derived} | asdict(self))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Convergence":
        rows = {name: Watched(**_with_nan(row)) for name, row in stored["observables"].items()}
        first, last = (
            [Pattern(**_with_nan(x)) for x in stored[key]] for key in ("start_patterns", "patterns")
        )
        return cls(stored["looks"], stored["configurations"], rows, stored["awaited"], first, last)


def _with_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nan(item) for key, item in value.items()}
    return list(map(_with_nan, value)) if isinstance(value, list) else math.nan if value is None else value


def _patterns(look: Look, is_charged: bool) -> list[Pattern]:
    """A charge that is frozen keeps whatever handedness it had."""
    found = {key.removeprefix(PATTERN): x for key, x in look.items() if key.startswith(PATTERN)}
    found = {name: x for name, x in found.items() if not (is_charged and name.startswith("reflection"))}
    broken = breaking(Series({"1x1": look["1x1"][:, 0]}, patterns=found)) if found else None
    return broken.patterns if broken else []


def _topological(look: Look, group: Group) -> list[str]:
    """Those that may well be frozen. Far beyond t0, the flowed energy is that of the lumps of charge."""
    energies = pairwise(name for name in look if name.startswith(ENERGY))
    late = [name for before, name in energies if look[before][:, 0].mean() > _BEYOND_T0 * group.casimir]
    return [*CHARGES, "polyakov_real", *late]


def _state(drift: Drift, memory: Memory) -> State:
    if drift.is_seen:
        return "drifting"
    if memory.is_gone:
        return "settled"
    return "inherited" if memory.is_seen or memory.is_unmoved else "unresolved"


def _is_awaited(state: State, memory: Memory, may_freeze: bool) -> bool:
    if state in ("settled", "drifting"):
        return state == "drifting"
    return memory.is_fading if may_freeze else state == "inherited" or memory.freedom >= ENOUGH


def _watched(name: str, looks: Mapping[int, Look], drift: Drift, memory: Memory) -> Watched:
    seen = [look.get(name, np.full((1, 1), math.nan)) for look in looks.values()]
    sigma, state = spread(seen[-1]), _state(drift, memory)
    way = Drift.of(seen[-1], seen[0], _CHANCE)
    sizes = way.change, way.error, drift.change, drift.error
    start_bias, start_error, change, error = (size / (sigma or math.nan) for size in sizes)
    bound = quotient(drift.bound(memory), sigma) if state == "settled" else math.nan
    means = [float(values[:, 0].mean()) for values in seen]
    errors = [spread(values) / math.sqrt(len(values)) for values in seen]
    return Watched(state, sigma, start_bias, start_error, change, error, memory.rho, bound, means, errors)


def convergence(looks: Mapping[int, Look], group: Group, own: Collection[str] = ()) -> Convergence:
    """From the looks so far, by their updates. Of a user's `own` observables, any may be frozen."""
    start, (*_, earlier, later) = looks[0], looks.values()
    names = [name for name in later if not name.startswith(PATTERN)]
    memories, given = {}, None
    if CHARGES[0] in later and CHARGES[0] not in own:
        charge = earlier[CHARGES[0]]
        memories = dict.fromkeys(CHARGES, Memory.of(charge, later[CHARGES[0]]))
    is_charged = bool(memories) and not memories[CHARGES[0]].is_gone
    # There is no waiting for the part that a frozen charge has in others. Too few to fit it leave the waves.
    if is_charged and len(charge) >= _FITTING:
        given = np.hstack([np.abs(charge), charge**2])
    elif is_charged and memories[CHARGES[0]].is_unmoved:
        given = np.eye(len(charge))
    rows, awaited, may_freeze = {}, [], {*own, *_topological(later, group)}
    for name in names:
        drift = Drift.of(earlier[name], later[name], _CHANCE / len(names))
        memory = rest = memories.get(name) or Memory.of(earlier[name], later[name])
        if given is not None and name not in memories and not memory.is_gone:
            rest = Memory.of(earlier[name], later[name], given)
        rows[name] = _watched(name, looks, drift, memory)
        awaited += [name] * _is_awaited(_state(drift, rest), rest, name in may_freeze)
    count = len(later[names[0]])
    return Convergence(
        list(looks), count, rows, awaited, _patterns(start, False), _patterns(later, is_charged)
    )

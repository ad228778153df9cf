"""What a Monte Carlo algorithm is to the chains and to the rest of gaugediff."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gaugediff.fields.field import Field

TUNING, UNTESTED = 50, 5
"""The updates that tune an algorithm, and the first of them, which may leave equilibrium far behind."""


class Algorithm(ABC):
    """A user's class need not derive from this. It needs `update`, and may have any of the rest."""

    tuning: Mapping[str, Any] = {"step_size": None}
    """What `warm_up` has chosen, as plain values. It can be set."""
    is_direct = False
    """Whether an update forgets its input, so that chains need no thermalisation and no spacing."""

    @abstractmethod
    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        """One exact update, and which chains accepted it."""

    def cautious_update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        """The same, for links that may be far from equilibrium."""
        return self.update(links, rng)

    def warm_up(self, links: Field, rng: torch.Generator, index: int) -> Field:
        """Update number `index` of a thermalisation. It may tune, and need not be exact."""
        return self.update(links, rng)[0]

    @property
    def is_tunable(self) -> bool:
        return self.tuning != Algorithm.tuning

    def summary(self) -> dict[str, Any]:
        """Its entries in the summary of chains."""
        return {"step_size": self.tuning["step_size"]}


class OwnAlgorithm(Algorithm):
    """A user's algorithm, with our defaults for what it lacks. Its `step_size` is a part of the tuning."""

    def __init__(self, own: Any) -> None:
        self._own = own
        for name in ("cautious_update", "warm_up", "is_direct"):
            setattr(self, name, getattr(own, name, getattr(self, name)))

    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        return self._own.update(links, rng)

    @property
    def tuning(self) -> Mapping[str, Any]:
        found = dict(getattr(self._own, "tuning", {}))
        return found | {"step_size": found.get("step_size") or getattr(self._own, "step_size", None)}

    @tuning.setter
    def tuning(self, values: Mapping[str, Any]) -> None:
        self._own.step_size = values["step_size"]
        if hasattr(self._own, "tuning"):
            self._own.tuning = dict(values)

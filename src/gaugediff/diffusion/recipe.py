"""The names and settings of a model's parts."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

from gaugediff.diffusion.own_sampler import NO_CORRECTOR, chosen_parts
from gaugediff.functions import FunctionChoice, function_part, noted
from gaugediff.registry import Part


@dataclass(frozen=True)
class Recipe:
    """A network that is not registered has a `_target_`, its class, which is a note and is never imported.

    The `_target_` of a sampler or corrector is such a note too, or the function itself.
    """

    network: Part
    schedule: Part
    sampler: Part = field(default_factory=lambda: {"name": "kinetic"})
    corrector: Part = field(default_factory=NO_CORRECTOR.copy)
    betas: list[float] = field(default_factory=list)

    def sampling_with(self, sampler: FunctionChoice | None, corrector: FunctionChoice | None) -> "Recipe":
        """With its sampler and corrector replaced or adjusted."""
        given = function_part("sampler", sampler), function_part("corrector", corrector)
        chosen = chosen_parts(*given, self.sampler, self.corrector)
        return replace(self, sampler=chosen[0], corrector=chosen[1])

    def stored(self) -> dict[str, Any]:
        """In plain values."""
        functions = {kind: noted(kind, getattr(self, kind)) for kind in ("sampler", "corrector")}
        return copy.deepcopy(vars(self) | functions)


def class_path(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"

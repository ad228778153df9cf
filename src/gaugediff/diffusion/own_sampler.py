"""A sampler or a corrector that the user wrote as a function, and the choice among those and ours."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gaugediff.arrays import as_tensor
from gaugediff.diffusion.sampler import Corrector, Observer, Sampler, Samples
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.fields.own import OwnFunction
from gaugediff.functions import build_function, is_chosen, name_of
from gaugediff.problems import InputError
from gaugediff.registry import IfNeeded, Part, is_foreign, parts

NO_CORRECTOR = {"name": "none"}
QUICK_SAMPLER = {"name": "ode", "steps": 4}


def _either_way(function: Any, place: int, model: Score, *arguments: Any) -> Any:
    """Call a function of a field for a user, who may hold a tensor."""
    given, on_tensors = list(arguments), isinstance(arguments[place], Tensor)
    given[place] = model.pack(given[place]) if on_tensors else given[place]
    result = function(*given)
    return result.unpack() if on_tensors and isinstance(result, Field) else result


@dataclass(frozen=True, kw_only=True)
class FunctionSampler(Sampler):
    """`function(model, links, rng)` returns the links, or those and their log weights.

    If it has such arguments, it is given `observe(t, links)` and `corrector(model, t, links, rng)`.
    """

    function: OwnFunction

    def require_model(self, model: Score) -> None:
        """The function decides where it starts."""

    def _corrected(self, model: Score, t: float, links: Any, rng: torch.Generator) -> Any:
        if self.corrector is None:
            return links
        return _either_way(self.corrector, 2, model, model, t, links, rng)

    def run(self, model: Score, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        function = self.function
        offered = {"observe": partial(_either_way, observe, 1, model), "corrector": self._corrected}
        result = function(model, links, rng, **{k: v for k, v in offered.items() if k in function.parameters})
        result = (result.links, result.log_weights) if isinstance(result, Samples) else result
        drawn, weights = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        links = function.links(as_tensor(drawn), links).reunitarise()
        observe(0.0, links)
        if weights is None:
            return Samples(links)
        return Samples(links, function.numbers(as_tensor(weights), links, "one log weight").double())


@dataclass(frozen=True)
class FunctionCorrector:
    function: OwnFunction

    def __call__(self, model: Score, t: float, links: Field, rng: torch.Generator) -> Field:
        return self.function.links(as_tensor(self.function(model, t, links, rng)), links)


def is_own(kind: str, part: Mapping[str, Any]) -> bool:
    return "_target_" in part or is_foreign(kind, part)


def build_corrector(part: Mapping[str, Any]) -> Corrector | None:
    made = build_function("corrector", part)
    if made is None or not is_own("corrector", part):
        return made
    return FunctionCorrector(OwnFunction(f"the corrector {name_of(part)}", made, 2, either="name" in part))


def build_sampler(sampler: Mapping[str, Any], corrector: Mapping[str, Any] | None = None) -> Sampler:
    step, label = build_corrector(corrector or NO_CORRECTOR), f"the sampler {name_of(sampler)}"
    made = build_function("sampler", sampler, corrector=step, observe=IfNeeded(None))
    if isinstance(made, Sampler):
        is_instance = made is sampler.get("_target_")
        return replace(made, corrector=step) if is_instance and step is not None else made
    function = OwnFunction(label, made, 1)
    if step is not None and "corrector" not in function.parameters:
        raise InputError(f"{label} has no argument `corrector`, and would ignore one: set corrector=none")
    steps = getattr(function.parameters.get("steps"), "default", 1)  # for progress bars and traces
    return FunctionSampler(
        function=function, corrector=step, steps=max(1, steps) if type(steps) is int else 1
    )


def is_function(sampler: Mapping[str, Any]) -> bool:
    return "_target_" in sampler or inspect.isfunction(parts("sampler").get(str(sampler.get("name"))))


def chosen_parts(
    sampler: Mapping[str, Any], corrector: Mapping[str, Any], own_sampler: Part, own_corrector: Part
) -> tuple[Part, Part]:
    """Settings with a name replace a model's own sampler or corrector, and those without one adjust it.

    The model's corrector would spoil exact weights, and is not meant for another function.
    """
    chosen = dict(sampler) if is_chosen(sampler) else {**own_sampler, **sampler}
    tunable = getattr(parts("sampler").get(str(chosen.get("name"))), "tunable", ())
    if "tuned_on" not in sampler and any(chosen.get(key) != own_sampler.get(key) for key in tunable):
        chosen.pop("tuned_on", None)
    dropped = chosen.get("name") == "exact" or (is_chosen(sampler) and is_function(sampler))
    kept = NO_CORRECTOR if dropped else own_corrector
    return chosen, dict(corrector) if is_chosen(corrector) else {**kept, **corrector}

"""A Monte Carlo `Algorithm` from its settings, its tuning on several ranks, and its random numbers."""

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gaugediff.conversion import truth
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.interface import Algorithm, OwnAlgorithm
from gaugediff.montecarlo.rejection import Rejection
from gaugediff.montecarlo.winding import Winding
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count, unknown, whole_number
from gaugediff.registry import build, factory_of, is_foreign
from gaugediff.values import scalar

STARTS = ("hot", "cold")


class Lengths(NamedTuple):
    """In updates. None leaves one to the pilot runs."""

    thermalisation: int | None = None
    spacing: int | None = None


def _parameters(settings: Mapping[str, Any]) -> set[str]:
    return set(inspect.signature(factory_of("algorithm", settings.get("name"))).parameters)


def of_chains(settings: Mapping[str, Any]) -> list[str]:
    """The settings that are for the chains. A user's algorithm may have its own of a length's name."""
    own = _parameters(settings)
    return [key for key in settings if key == "start" or (key in Lengths._fields and key not in own)]


def lengths_of(settings: Mapping[str, Any]) -> Lengths:
    def length(key: str, least: int) -> int | None:
        value = whole_number(scalar(settings[key])) if key in of_chains(settings) else "auto"
        return None if value == "auto" else require_count(f"algorithm.{key}, unless auto,", value, least)

    return Lengths(length("thermalisation", 0), length("spacing", 1))


def build_update(theory: Theory, settings: Mapping[str, Any]) -> Algorithm:
    """Every algorithm takes `winding`."""
    theory.require_known("Monte Carlo", "train on your own files, with data.path")
    if "thermalization" in settings.keys() - _parameters(settings):
        raise unknown("setting", "algorithm.thermalization", ["algorithm.thermalisation"])
    others = ("winding", *of_chains(settings))
    algorithm = build(
        "algorithm", {key: x for key, x in settings.items() if key not in others}, theory=theory
    )
    algorithm = OwnAlgorithm(algorithm) if is_foreign("algorithm", settings) else algorithm
    winds = truth("algorithm.winding", settings.get("winding", False))
    return Winding(theory, algorithm) if winds else algorithm


def build_algorithm(theory: Theory, settings: Mapping[str, Any]) -> Algorithm:
    """For chains, whose settings it checks too. Wilson's matrix model needs none."""
    algorithm = build_update(theory, settings)
    if (start := settings.get("start", "hot")) not in STARTS:
        raise InputError(f"algorithm.start is hot or cold, not '{start}': give your own links as start=")
    lengths_of(settings)
    return Rejection(theory) if theory.is_matrix_model and theory.is_wilson else algorithm


def common_tuning(tunings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The first, with the geometric mean of the steps, which is the step for the mean acceptance."""
    first = dict(tunings[0])
    steps = [other["step_size"] for other in tunings if other.get("splitting") == first.get("splitting")]
    return first | ({"step_size": geometric_mean(steps)} if len(set(steps)) > 1 else {})


def digest_of(links: Tensor | None) -> str:
    digest = hashlib.sha256()
    for row in () if links is None else links:
        digest.update(row.to("cpu", torch.complex64).contiguous().numpy(force=True).data)
    return digest.hexdigest()


def stream_from(
    start: Tensor | None, seed: int, *stream: int | str, device: torch.device | str
) -> torch.Generator:
    """A stream that also depends on the start, or a continuation would repeat the numbers that led there."""
    return generator(seed, -1, *stream, digest_of(start), device=device)

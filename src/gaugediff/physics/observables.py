"""Gauge-invariant numbers of a configuration. Each maps a field to float64 (B,), or a user's to (B, K)."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.arrays import as_tensor
from gaugediff.fields.devices import table
from gaugediff.fields.field import Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.fields.own import OwnFunction, in_words
from gaugediff.physics.dirac import Fermions
from gaugediff.physics.quarks import measure_quarks, needs_quarks, quark_observables
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import plaquette_sum
from gaugediff.problems import InputError, unknown
from gaugediff.registry import is_foreign, parts, register

CHARGES = ("topological_charge", "charge_squared")
_OF_ENSEMBLES = {
    r"creutz_\d+x\d+": ("Wilson loops", "--loops"),
    r"pion_mass_\d+": ("pion correlator", "--kappa"),
    "t0|w0": ("flowed energy", "--flow"),
    "topological_susceptibility": ("squared charge", "--flow"),
    "polyakov_susceptibility": ("Polyakov loop and its square", "FILE"),
    r"potential_\d+|r0|string_tension": ("Wilson loops", "--potential"),
}


@table
def _links_along(lattice: Lattice, mu: int) -> np.ndarray:
    return np.arange(mu, lattice.links, lattice.dimension)


def direction(links: Field, mu: int) -> Field:
    """U_mu(x), with one entry per site."""
    return links.take(_links_along(links.lattice, mu))


@table
def _shifted_sites(lattice: Lattice, mu: int, steps: int) -> np.ndarray:
    return np.roll(np.arange(lattice.sites).reshape(lattice.extents), -steps, mu).ravel()


def shifted(field: Field, mu: int, steps: int) -> Field:
    """M(x + steps mu), for a field with one entry per site."""
    return field.take(_shifted_sites(field.lattice, mu, steps))


def line(links: Field, mu: int, length: int) -> Field:
    """The product of `length` links from x along mu."""
    product = single = direction(links, mu)
    for _ in range(length - 1):
        product = single @ shifted(product, mu, 1)
    return product


def _mean_loop(links: Field, m: int, n: int, planes: Iterable[tuple[int, int]]) -> Tensor:
    loops, lines = [], cache(partial(line, links))
    for mu, nu in planes:
        along, across = lines(mu, m), lines(nu, n)
        loops.append((along @ shifted(across, mu, m)).dot(across @ shifted(along, nu, n)))
    return torch.stack(loops).mean(0) / (links.group.n * links.lattice.sites)


def wilson_loop(links: Field, m: int, n: int) -> Tensor:
    """Re Tr / N of the m x n loop, averaged over sites, planes and both orientations."""
    if links.lattice.dimension < 2:
        raise InputError("a matrix model has no Wilson loops: measure trace or trace_squared")
    if m == n == 1:
        return plaquette_sum(links) / (links.group.n * links.lattice.plaquettes)
    planes = list(combinations(range(links.lattice.dimension), 2))
    return _mean_loop(links, m, n, planes if m == n else planes + [(nu, mu) for mu, nu in planes])


@register("observable", "plaquette_spatial")
def plaquette_spatial(links: Field) -> Tensor:
    if links.lattice.dimension < 3:
        raise InputError("spatial plaquettes need at least three dimensions")
    return _mean_loop(links, 1, 1, combinations(range(links.lattice.dimension - 1), 2))


@register("observable", "plaquette_temporal")
def plaquette_temporal(links: Field) -> Tensor:
    if not (time := links.lattice.dimension - 1):
        raise InputError("a matrix model has no plaquettes: measure trace or trace_squared")
    return _mean_loop(links, 1, 1, [(mu, time) for mu in range(time)])


def axis_name(mu: int, dimension: int) -> str:
    return ("xyz"[: dimension - 1] + "t")[mu] if dimension < 5 else str(mu)


def axes_name(dimension: int, *axes: int) -> str:
    """Such as xt."""
    return "".join(axis_name(mu, dimension) for mu in sorted(axes))


def _planes(dimension: int) -> dict[str, tuple[int, int]]:
    pairs = combinations(range(dimension), 2)
    return {f"plaquette_{axes_name(dimension, *pair)}": pair for pair in pairs}


def _plaquette_in(name: str, links: Field) -> Tensor:
    if name not in (planes := _planes(links.lattice.dimension)):
        raise unknown("plane of this lattice,", name, planes)
    return _mean_loop(links, 1, 1, [planes[name]])


def plaquettes_apart(classes: Sequence[int]) -> list[str]:
    """The plaquettes that differ if only axes with the same number are alike."""
    if len(classes) < 3:
        return []
    return ["plaquette_spatial", "plaquette_temporal"] if not any(classes[:-1]) else [*_planes(len(classes))]


@table
def _slice_links(lattice: Lattice, mu: int, place: int) -> np.ndarray:
    """The links along mu that start at this coordinate."""
    return (
        np.arange(lattice.sites).reshape(lattice.extents).take([place], mu).ravel() * lattice.dimension + mu
    )


def polyakov_lines(links: Field, mu: int) -> Tensor:
    """Tr / N of each line that winds round direction mu, complex (B, sites of a slice)."""
    steps = (links.take(_slice_links(links.lattice, mu, place)) for place in range(links.lattice.extents[mu]))
    return reduce(Field.__matmul__, steps).traces().to(torch.complex128) / links.group.n


def polyakov_loop(links: Field, mu: int) -> Tensor:
    return polyakov_lines(links, mu).mean(1)


@register("observable", "polyakov_abs")
def polyakov_abs(links: Field) -> Tensor:
    """In the last direction, time."""
    return polyakov_loop(links, links.lattice.dimension - 1).abs()


@register("observable", "polyakov_real")
def polyakov_real(links: Field) -> Tensor:
    return polyakov_loop(links, links.lattice.dimension - 1).real


@register("observable", "polyakov_imag")
def polyakov_imag(links: Field) -> Tensor:
    return polyakov_loop(links, links.lattice.dimension - 1).imag


@register("observable", "trace")
def link_trace(links: Field) -> Tensor:
    """Re Tr U / N. Invariant in the matrix model only."""
    return links.traces().real.double().mean(1) / links.group.n


@register("observable", "trace_squared")
def link_trace_squared(links: Field) -> Tensor:
    """Re Tr U^2 / N."""
    return link_trace(links @ links)


Observables = Mapping[str, OwnFunction | None]
"""By name. `None` stands for the loop, the quark observable or the registered function of that name."""
ObservableChoice = str | Callable[..., Any] | Iterable[Any] | Mapping[str, Any]


def _loop(name: str) -> re.Match[str] | None:
    return re.fullmatch(r"([1-9]\d*)x([1-9]\d*)", name)


@cache
def _registered(name: str, function: Callable[..., Any]) -> OwnFunction:
    return OwnFunction(f"the observable {name}", function, 0, either=True)


def _unknown(name: str) -> InputError:
    """`gaugediff measure` prints some names that the links of one configuration give no value."""
    if name == "schwinger_dyson":
        return InputError(f"{name} needs a theory: use theory.{name}(links), or gaugediff measure --beta")
    for pattern, (means, option) in _OF_ENSEMBLES.items():
        if re.fullmatch(pattern, name):
            return InputError(
                f"{name} is a function of the ensemble's mean {means}, and has no value on one "
                f"configuration: gaugediff measure {option} prints it with its error"
            )
    return unknown("observable", name, [*parts("observable"), "1x1", "2x1", "condensate", "pion_1"])


def observable(name: str, own: OwnFunction | None = None) -> Callable[[Field], Tensor]:
    """The user's `own` function, a loop such as `2x1`, or a registered function."""
    if own is None and (loop := _loop(name)):
        return partial(wilson_loop, m=int(loop[1]), n=int(loop[2]))
    if own is None and name not in parts("observable"):
        if re.fullmatch(r"plaquette_([xyzt]{2}|\d\d)", name):
            return partial(_plaquette_in, name)
        raise _unknown(name)
    function = own or _registered(name, parts("observable")[name])
    if own is None and not is_foreign("observable", {"name": name}):
        return function
    return partial(_checked, function)


def _checked(function: OwnFunction, links: Field) -> Tensor:
    """What a user's observable returns."""
    value = as_tensor(function(links))
    real = isinstance(value, Tensor) and not value.is_complex()
    if not (real and value.ndim in (1, 2) and len(value) == links.batch and value.numel()):
        raise InputError(
            f"{function.label} must return one real number or vector for each configuration, a tensor "
            f"({links.batch},) or ({links.batch}, K), not {in_words(value)}"
        )
    if not value.is_meta and not value.isfinite().all() and links.data.isfinite().all():
        warnings.warn(f"{function.label} returns NaN or infinity for links that are finite", stacklevel=1)
    return value.to(links.device)


def _named(name: object, function: object) -> tuple[str, OwnFunction | None]:
    if not isinstance(name, str) or not (function is None or callable(function)):
        raise InputError(f"observables are names, or functions by name, not {name!r}: {function!r}")
    if isinstance(function, OwnFunction):
        return name, function
    if function is None or function is parts("observable").get(name):
        if not needs_quarks(name):
            observable(name)
        return name, None
    if (
        _loop(name)
        or needs_quarks(name)
        or (name in parts("observable") and not is_foreign("observable", {"name": name}))
    ):
        raise InputError(f"'{name}' is one of gaugediff's observables: give your function another name")
    return name, OwnFunction(f"the observable {name}", function, 0)


def chosen_observables(choice: ObservableChoice) -> dict[str, OwnFunction | None]:
    """From names, from functions under their own names, or from a dict of functions."""
    if isinstance(choice, Mapping):
        return dict(_named(*pair) for pair in choice.items())
    chosen: dict[str, OwnFunction | None] = {}
    for item in choice if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]:
        name = getattr(item, "__name__", "<unnamed>") if callable(item) else item
        if callable(item) and (not name.isidentifier() or name in chosen):
            raise InputError(f"the observable {name} needs a name of its own, as in {{'mine': function}}")
        chosen.update([_named(name, item if callable(item) else None)])
    return chosen


def has_integer_charge(group: Group, lattice: Lattice) -> bool:
    return lattice.dimension == 2 and not group.special


def standard_observables(lattice: Lattice) -> list[str]:
    """The paper's four loops where they fit without winding, and the Polyakov loop above two dimensions."""
    if lattice == MATRIX:
        return ["trace", "trace_squared"]
    loops = [f"{m}x{n}" for m, n in ((1, 1), (2, 1), (3, 1), (2, 2)) if m < min(lattice.extents)]
    return loops + ["polyakov_abs"] * (lattice.dimension > 2)


def judged_observables(
    group: Group, lattice: Lattice, further: ObservableChoice = (), fermions: Fermions | None = None
) -> dict[str, OwnFunction | None]:
    """The standard ones, the charge where it is an integer, those of any fermions, and `further` ones."""
    charges = CHARGES if has_integer_charge(group, lattice) else ()
    quarks = ["polyakov_real", *quark_observables(lattice)] if fermions else []
    return dict.fromkeys([*standard_observables(lattice), *charges, *quarks]) | chosen_observables(further)


def observables_for(theory: Theory, further: ObservableChoice = ()) -> dict[str, OwnFunction | None]:
    """Those of a verdict."""
    return judged_observables(theory.group, theory.lattice, further, theory.fermions)


@torch.no_grad()
def evaluate(links: Field, names: Iterable[str], fermions: Fermions | None = None) -> dict[str, Tensor]:
    """`names` may be `Observables`."""
    chosen = names if isinstance(names, Mapping) else dict.fromkeys(names)
    quarks = measure_quarks(links, list(filter(needs_quarks, chosen)), fermions)
    return {
        name: (quarks[name] if name in quarks else observable(name, own)(links)).double()
        for name, own in chosen.items()
    }


def measure(links: Field, names: Iterable[str], fermions: Fermions | None = None) -> dict[str, np.ndarray]:
    """`evaluate` as arrays (B,), with a vector as its `components`."""
    found = components(evaluate(links, names, fermions))
    return dict(zip(found, torch.stack([*found.values()]).cpu().numpy().copy() if found else (), strict=True))


def components(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """With `name[0]`, `name[1]`, ... in place of each vector (B, K)."""
    flat: dict[str, Tensor] = {}
    for name, value in values.items():
        flat |= {name: value} if value.ndim == 1 else {f"{name}[{k}]": x for k, x in enumerate(value.T)}
    return flat


def try_observables(hot: Field, names: Observables, fermions: Fermions | None, rng: torch.Generator) -> None:
    """Refuse faulty ones before long work. Some are finite only on smoother links than `hot` ones."""
    with warnings.catch_warnings(action="ignore"):
        lost = {name for name, x in measure(hot, names, fermions).items() if not np.isfinite(x).all()}
        for strength in np.linspace(0.05, 1, 20) if lost else ():
            links = (hot @ hot.adjoint()).move(hot.noise(rng), float(strength))
            lost -= {name for name, x in measure(links, names, fermions).items() if np.isfinite(x).any()}
            if not lost:
                break
    if lost:
        raise InputError(
            f"the observable {min(lost)} returns NaN or infinity for all links tried, from smooth to random"
        )

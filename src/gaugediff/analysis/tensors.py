"""Measuring and smoothing configurations that are in memory."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gaugediff.analysis.streaming import require_same_components
from gaugediff.analysis.tables import html_table, number, text_table
from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.drawing import SampleSet
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.group import TOLERANCE, Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.transforms import is_transforming, refuse_transforms
from gaugediff.physics.dirac import Fermions
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import (
    ObservableChoice,
    chosen_observables,
    components,
    evaluate,
    judged_observables,
)
from gaugediff.physics.smearing import DEFAULT_RHO, stout
from gaugediff.problems import InputError
from gaugediff.registry import Choice
from gaugediff.storage.checks import group_of


class Measured(dict[str, Tensor]):
    """One value or vector for each configuration, by name. It prints as a table of means and spreads."""

    ignores_weights = False
    """Whether the samples have weights, which `judge` applies."""

    def _rows(self) -> list[list[str]]:
        return [["observable", "configurations", "unweighted " * self.ignores_weights + "mean", "spread"]] + [
            [
                name,
                str(len(x)),
                number(x.mean().item(), ".6g"),
                number(x.std().item() if len(x) > 1 else None),
            ]
            for name, x in components(self).items()
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


@torch.no_grad()
def _group(links: Tensor, name: object, backend: Backend) -> Group:
    """`group_of`, which is slower than most measurements. Links well inside the usual group skip it."""
    group = Group.of(links, name)
    fields = (backend.pack(piece, group) for piece in backend.split(links))
    misses = torch.stack([(field - field.reunitarise()).data.abs().max() for field in fields])
    return group if links.is_meta or misses.max() < TOLERANCE / 10 else group_of(links, name)


@torch.no_grad()
@takes_arrays
def measure(
    links: Tensor | SampleSet,
    names: ObservableChoice | None = None,
    *,
    backend: str = "auto",
    group: object = None,
    fermions: Choice | None = None,
) -> Measured:
    """Observables on links (B, *L, D, N, N) or on a model's samples, as `{name: float64 (B,)}`.

    `names` are such as `["1x1", "2x2"]`, or your own functions from links to (B,) or to vectors (B, K), as
    `{"mine": function}`. Without any, they are those of the verdict. Without a `group`, determinants tell
    U(N) from SU(N). Links outside the group are refused. The condensate and the pion need `fermions`, such as
    `{"kappa": 0.15}`.
    """
    refuse_transforms("gaugediff.measure")
    quarks, weighted, named = Fermions.parse(fermions), False, None
    if isinstance(links, SampleSet):
        named, quarks = links.theory.group if group is None else None, quarks or links.theory.fermions
        weighted, links = links.log_weights is not None, links.links
    chosen = Backend.of(links, backend)
    named = named or _group(links, group, chosen)
    wanted = (
        judged_observables(named, Lattice.of(links), (), quarks)
        if names is None
        else chosen_observables(names)
    )
    rows = [evaluate(chosen.pack(piece, named), wanted, quarks) for piece in chosen.split(links)]
    for row in rows[1:]:
        require_same_components(components(rows[0]), components(row))
    measured = Measured({name: torch.cat([row[name] for row in rows]) for name in wanted})
    measured.ignores_weights = weighted
    return measured


def _smoothed(
    smooth: Callable[[Field], Field], links: Tensor | SampleSet, group: object, backend: str
) -> Tensor:
    if isinstance(links, SampleSet):
        group, links = group or links.theory.group, links.links
    chosen = Backend.of(links, backend)
    if Lattice.of(links).dimension < 2:
        raise InputError("a matrix model has no staples to smooth its link with")
    if not is_transforming():
        named = _group(links.detach(), group, chosen)
    elif group is not None or links.shape[-1] == 1:
        named = Group.of(links, group)
    else:
        try:
            named = Group.guess(links)
        except RuntimeError as error:
            raise InputError("under vmap the links cannot show their group: give group=") from error
    return torch.cat([smooth(chosen.pack(piece, named)).unpack() for piece in chosen.split(links)])


@takes_arrays
def flow(
    links: Tensor | SampleSet,
    time: float,
    *,
    step: float | None = None,
    group: object = None,
    backend: str = "auto",
) -> Tensor:
    """Links (B, *L, D, N, N) after the Wilson flow dU/dt = -P(U S) U. Torch can differentiate it.

    Args:
        links: In two or more dimensions, or a model's samples.
        time: The flow time t, in lattice units. The smoothing radius is sqrt(2 D t).
        step: The longest of equal steps, at most 0.1. Without one, the steps adapt to the links.
        group: Such as "u2". Without one, determinants tell U(N) from SU(N).
        backend: "auto", "numba", "emulated" or "torch".
    """
    return _smoothed(lambda field: wilson_flow(field, time, step), links, group, backend)


@takes_arrays
def smear(
    links: Tensor | SampleSet,
    steps: int,
    *,
    rho: float = DEFAULT_RHO,
    axes: Sequence[int] | None = None,
    group: object = None,
    backend: str = "auto",
) -> Tensor:
    """Links (B, *L, D, N, N) after stout smearing, U -> exp(-rho P(U S)) U. Torch can differentiate it.

    Args:
        links: In two or more dimensions, or a model's samples.
        steps: How often to smear.
        rho: The weight of each staple. Within d axes, many steps smooth only if it is below 1 / (2 d).
        axes: Two or more directions, by default all. Only their links change, and only their staples count.
        group: Such as "u2". Without one, determinants tell U(N) from SU(N).
        backend: "auto", "numba", "emulated" or "torch".
    """
    return _smoothed(lambda field: stout(field, steps, rho, axes), links, group, backend)

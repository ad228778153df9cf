"""Measuring and judging configurations that are in memory."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gaugediff.analysis import verdict
from gaugediff.analysis.errors import Series
from gaugediff.analysis.measurements import series_of
from gaugediff.analysis.tables import html_table, number, text_table
from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.drawing import SampleSet
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import TOLERANCE, Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import chosen_seed
from gaugediff.fields.transforms import refuse_transforms
from gaugediff.montecarlo.generation import run_chains
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.montecarlo.hmc import require_group
from gaugediff.physics.dirac import Fermions
from gaugediff.physics.exact import exact_mean, exact_spread
from gaugediff.physics.observables import (
    ObservableChoice,
    Observables,
    chosen_observables,
    evaluate,
    judged_observables,
    observables_for,
)
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice
from gaugediff.storage.checks import group_of
from gaugediff.storage.hdf5 import checked_weights
from gaugediff.storage.repeats import Repeats, require_apart


class Measured(dict[str, Tensor]):
    """One value for each configuration, by name. It prints as a table of plain means and spreads."""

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
            for name, x in self.items()
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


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

    `names` are such as `["1x1", "2x2"]`, or your own functions from links to (B,), as `{"mine": function}`.
    Without any, they are those of the verdict. Without a `group`, determinants tell U(N) from SU(N). Links
    outside the group are refused. The condensate and the pion need `fermions`, such as `{"kappa": 0.15}`.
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
    measured = Measured({name: torch.cat([row[name] for row in rows]) for name in wanted})
    measured.ignores_weights = weighted
    return measured


def needs_reference(theory: Theory, names: Iterable[str]) -> bool:
    """Whether exact values leave a mean or a spread unknown."""
    return any(None in (exact_mean(theory, name), exact_spread(theory, name)) for name in names)


def _series(
    theory: Theory,
    links: Tensor,
    names: Observables,
    weights: np.ndarray | None,
    chains: int | None,
    backend: Backend,
) -> Series:
    theory.require_fit(links)
    pieces, repeats = backend.split(links), Repeats(chains)
    for piece in pieces:
        if piece.isfinite().all():  # others get the verdict `untrusted`
            require_group(backend.pack(piece, theory.group))
        repeats.add(piece)
    repeats.warn()
    return series_of(pieces, backend, names, weights, chains, theory)


@torch.no_grad()
@takes_arrays
def judge(
    theory: Theory,
    samples: SampleSet | Tensor,
    *,
    reference: Tensor | int | None = None,
    observables: ObservableChoice = (),
    log_weights: Tensor | None = None,
    chains: int | None = None,
    seed: int | None = None,
) -> verdict.Verdict:
    """Compare samples, from `model.sample` or as links (B, *L, D, N, N), with the theory.

    The standard observables and any further `observables`, as for `measure`, are compared with exact values
    where there are some, and else with `reference`: independent links, or how many Monte Carlo configurations
    to make from `seed`. By default 1024 are made if they are needed, and 0 makes none. Links may come with
    `log_weights`, and with the number of Markov `chains` that they interleave.
    """
    require_theory(theory)
    judged = partial(verdict.judge, theory, weighable=getattr(samples, "_weighable", True))
    if isinstance(samples, SampleSet):
        log_weights = samples.log_weights if log_weights is None else log_weights
        samples = samples.links
    theory.require_fit(samples)
    names = observables_for(theory, observables)
    weights = None if log_weights is None else checked_weights(log_weights, len(samples))
    series = _series(theory, samples, names, weights, chains, backend := Backend.of(samples))
    if isinstance(reference, Tensor):
        known = _series(theory, reference, names, None, None, Backend.of(reference))
        require_apart([samples], [reference], "the samples and the reference")
        return judged(series, known)
    count = 1024 * (theory.is_known and needs_reference(theory, names)) if reference is None else reference
    if require_count("reference", count, least=0) == 1:
        raise InputError("reference must be 0 or at least 2: one configuration has no spread")
    if not count:
        return judged(series)
    links = run_chains(theory, count, fastest_algorithm(theory), backend, chosen_seed(seed), "test")
    return judged(series, _series(theory, links, names, None, min(64, count), backend))

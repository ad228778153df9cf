"""Judging configurations that are in memory."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gaugediff.analysis import verdict
from gaugediff.analysis.asymmetries import lacking_in_data
from gaugediff.analysis.errors import Series
from gaugediff.analysis.invariance import classes_in_theory, classes_without
from gaugediff.analysis.series import series_of
from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.drawing import SampleSet
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import chosen_seed
from gaugediff.montecarlo.generation import run_chains
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.montecarlo.hmc import require_group
from gaugediff.networks.axes import Classes
from gaugediff.physics.exact import exact_mean, exact_spread
from gaugediff.physics.observables import (
    ObservableChoice,
    Observables,
    observables_for,
    plaquettes_apart,
)
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count
from gaugediff.storage.hdf5 import checked_weights
from gaugediff.storage.repeats import Repeats, require_apart


def needs_reference(theory: Theory, names: Iterable[str]) -> bool:
    """Whether exact values leave a mean or a spread unknown."""
    return any(None in (exact_mean(theory, name), exact_spread(theory, name)) for name in names)


def _classes(theory: Theory, reference: object) -> Classes:
    """Of the axes that are alike. Without an action, the reference tells them."""
    if theory.is_known or not isinstance(reference, Tensor):
        return classes_in_theory(theory)
    theory.require_fit(reference)
    lacks = lacking_in_data(reference, theory.group, theory.lattice.extents)
    return classes_without(lacks, theory.lattice.dimension)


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
    judged = partial(verdict.judge, theory)
    if isinstance(samples, SampleSet):
        judged = partial(judged, method=samples._method, tuned_on=samples._tuned_on)
        log_weights = samples.log_weights if log_weights is None else log_weights
        samples = samples.links
    theory.require_fit(samples)
    names = observables_for(theory, observables)
    names |= {name: None for name in plaquettes_apart(_classes(theory, reference)) if name not in names}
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

"""Training on the user's own files: `data=files`."""

import math
import warnings
from pathlib import Path

import numpy as np
import torch

from gaugediff.experiment.console import progress
from gaugediff.experiment.runs.ensembles import cached
from gaugediff.fields.backend import Backend
from gaugediff.physics.theory import Theory
from gaugediff.storage.collection import Collection
from gaugediff.storage.files import collect
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.source import Source

_EXAMINED = 256


def stamps(source: Collection) -> dict[str, str]:
    """The size and time of each file: reading a large ensemble for a hash would take too long."""
    return {str(path): f"{path.stat().st_size} bytes, {path.stat().st_mtime_ns} ns" for path in source.paths}


def files_ensemble(source: Collection, cache: str | None, theory: Theory, backend: Backend) -> Ensemble:
    """The files as one HDF5 ensemble: a checked copy in the cache."""

    def make(path: Path) -> None:
        with progress("reading the files", len(source), " configurations") as bar:
            collect(source, path, progress=bar.update)

    job = {"files": list(stamps(source).items()), "lattice": str(source.lattice), "boundary": source.boundary}
    ensemble = cached(cache, "files", job, make)
    if source.beta is not None and not math.isclose(source.beta, theory.beta, rel_tol=1e-5):
        warnings.warn(f"the files state beta = {source.beta:g}, not {theory.beta:g}", stacklevel=2)
    beta, error = apparent_beta(ensemble, theory, backend)
    if abs(beta - theory.beta) > 4 * error + 0.005 * theory.beta:
        warnings.warn(
            f"the data look like the Wilson action at beta = {beta:.3f} +- {error:.3f}, not {theory.beta:g}; "
            "the loss and the verdict use the beta that you gave",
            stacklevel=2,
        )
    return ensemble


def apparent_beta(source: Source, theory: Theory, backend: Backend) -> tuple[float, float]:
    """Beta and its error from the identity <|grad S|^2> = <laplacian S>, which needs no Monte Carlo.

    Each of a plaquette's four links gives the Laplacian -C S, so the left side is of second order in
    beta and the right side of first.
    """
    rows = np.unique(np.linspace(0, len(source) - 1, _EXAMINED).astype(np.int64))
    size = max(1, 2**25 // source.row_bytes)
    terms = []
    for first in range(0, len(rows), size):
        field = backend.pack(source.read(rows[first : first + size]))
        force = theory.force(field)
        laplacian = torch.stack([term.laplacian(field) for term in theory.terms]).sum(0)
        terms.append(torch.stack([laplacian, force.dot(force)]).cpu().numpy())
    laplacians, squares = np.hstack(terms)
    logs = np.zeros(len(rows)) if source.log_weights is None else source.log_weights[rows]
    weights = np.exp(logs - logs.max())
    scale = max(weights @ squares, 1e-30)  # a unit field has no force
    ratio = weights @ laplacians / scale
    scatter = np.linalg.norm(weights * (laplacians - ratio * squares)) / scale
    # A few configurations show no scatter of their own, but they have many links.
    floor = math.sqrt(2 * (weights @ weights) / theory.lattice.links / theory.group.dimension) / weights.sum()
    return theory.beta * ratio, theory.beta * max(scatter, floor)

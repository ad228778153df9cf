"""What shows where a sampler goes wrong: its path, each of its stages, and HMC beside it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.analysis.lag import gains
from gaugediff.analysis.run import Lag, Trace
from gaugediff.analysis.series import series_of
from gaugediff.analysis.verdict import Verdict, judge
from gaugediff.diffusion.drawing import TRACED_TIMES
from gaugediff.diffusion.forward import diffuse
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.experiment.runs.directory import TRACE
from gaugediff.experiment.runs.sampling import TRACED_SAMPLES, Sampling
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.relaxation import relax
from gaugediff.physics.observables import measure, observables_for, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.storage.source import Source

_RELAXATION = {"updates": 60, "chains": 32}
_TRACED_LINKS = 1 << 21


def _traced(reference: Source) -> int:
    """Each configuration costs about as much as a sample, and a large one averages over many links."""
    return min(len(reference), TRACED_SAMPLES, max(4, _TRACED_LINKS // reference.lattice.links))


def _first(
    sampling: Sampling, reference: Source, count: int, stream: str
) -> Iterator[tuple[Field, torch.Generator]]:
    """Batches of the reference, each with its random stream."""
    backend, size = sampling.model.backend, sampling.batch_size
    for first in range(0, count, size):
        links = backend.pack(reference.read(slice(first, min(count, first + size))), reference.group)
        yield links, generator(sampling.seed, stream, first, device=backend.device)


def _forward(sampling: Sampling, reference: Source, times: np.ndarray) -> Trace:
    names, schedule = standard_observables(reference.lattice), sampling.model.schedule
    batches = [
        [measure(noised, names) for _, noised in diffuse(links, schedule, times, rng)]
        for links, rng in _first(sampling, reference, _traced(reference), "forward")
    ]
    return Trace(
        times, {name: np.hstack([[row[name] for row in rows] for rows in batches]) for name in names}
    )


@torch.no_grad()
def _stages(sampling: Sampling, reference: Source) -> dict[str, Verdict]:
    model, sampler = sampling.model, build_sampler(sampling.sampler, sampling.corrector)
    count, pairs = min(sampling.samples, _traced(reference)), dict[str, list[list[Tensor]]]()
    if count < 2 or reference.log_weights is not None:
        return {}
    for links, rng in _first(sampling, reference, count, "stages"):
        with model.evaluating():
            found = sampler.checks(model, links, rng)
        if not found:  # the sampler has no stages, so the rest of the reference need not be read
            return {}
        for name, fields in found.items():
            pairs.setdefault(name, []).append([field.unpack().cpu() for field in fields])
    verdicts = {}
    for name, batches in pairs.items():
        made, true = zip(*batches, strict=True)
        # A blocked field has no action.
        theory = Theory(reference.group, Lattice.of(made[0]), None, "unknown")
        series = partial(series_of, backend=model.backend, names=observables_for(theory), theory=theory)
        verdicts[name] = judge(theory, series(made), series(true, chains=reference.chains))
    return verdicts


def diagnostics(sampling: Sampling, reference: Source | None, directory: Path, lag: bool) -> dict[str, Any]:
    """Fields of a `Run`. The reference is on the samples' lattice."""
    model, theory = sampling.model, sampling.model.theory
    names = standard_observables(theory.lattice)
    with np.load(directory / TRACE) as trace:
        reverse = Trace(trace["times"], dict(zip(names, trace["values"].swapaxes(0, 1), strict=True)))
    if reference is None:
        return {"reverse": reverse}
    forward = _forward(sampling, reference, np.linspace(0, 1, TRACED_TIMES + 1))
    found: dict[str, Any] = {"reverse": reverse, "forward": forward, "stages": _stages(sampling, reference)}
    if lag:
        rising = Trace(reverse.times[::-1], {name: rows[::-1] for name, rows in reverse.values.items()})
        data = reference.read(slice(TRACED_SAMPLES // 2)).split(sampling.batch_size)
        found["lag"] = Lag(_forward(sampling, reference, rising.times), rising, gains(model, data))
    if theory.is_known and not theory.is_matrix_model:
        updates, chains = _RELAXATION["updates"], min(_RELAXATION["chains"], reference.chains or 1)
        found["relaxation"] = relax(
            theory, {"name": "hmc"}, model.backend, "hot", updates, chains, sampling.seed, names
        )
    return found

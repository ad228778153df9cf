"""`gaugediff check`: the main operations on a device, against the CPU in double precision.

As a program that is given a device, it is the self-test of the kernels there.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gaugediff.diffusion.drawing import draw_batch
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.ode import ODE
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.diffusion.weights import log_partition
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.fields.spinors import hop
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.montecarlo.heatbath import subgroup_sweep
from gaugediff.physics.dirac import Dirac, Fermions
from gaugediff.physics.exact import exact_log_partition, exact_mean
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import evaluate, wilson_loop
from gaugediff.physics.theory import Theory
from gaugediff.storage.checkpoint import Checkpoint

BATCH = 8
THEORY = Theory("su3", "4x4x4x4", 6.0)
_PLANE, _LARGE = Theory("su3", "4x6", 6.0), THEORY.on("8x8x8x8")
_MODEL, _EXACT_MODEL = "paper_4d_beta6", "su3_2d_beta6_exact"
_LIMITS = {torch.complex64: 2e-4, torch.complex128: 1e-9}
_STANDARD_ERRORS, _CHAINS = 4.0, 64
_EXACT = Backend("torch", dtype=torch.complex128)

Operation = Callable[[], Tensor | Field]


@dataclass(frozen=True)
class Agreement:
    """A difference is relative, or for a `random` operation in standard errors from an exact value."""

    operation: str
    difference: float
    limit: float
    seconds: float
    reference_seconds: float = math.nan
    random: bool = False

    @property
    def holds(self) -> bool:
        return self.difference <= self.limit


def _gradient(model: ScoreModel, links: Field) -> Tensor:
    with torch.enable_grad():
        score = model(torch.linspace(0.1, 0.9, links.batch, device=links.device), links)
        parts = torch.autograd.grad(score.dot(score).sum(), list(model.parameters()))
    return torch.cat([part.flatten() for part in parts])


def _source(links: Field) -> Tensor:
    """It is made of the links, and so the same on every device."""
    return links.unpack()[..., 0, :].reshape(links.batch, 1, 2, -1, 4, 3)


def _operations(backend: Backend, links: Tensor, momentum: Tensor, large: Tensor) -> dict[str, Operation]:
    u, p = backend.pack(links), backend.pack(momentum)
    model = Checkpoint.read(_MODEL).model(backend)
    return {
        "action": partial(THEORY.action, u),
        "force": partial(THEORY.force, u),
        f"force on one lattice of {_LARGE.lattice}": partial(_LARGE.force, backend.pack(large)),
        "Wilson and Polyakov loops": lambda: torch.cat(
            [*evaluate(u, ["2x2", "3x1", "polyakov_abs"]).values()]
        ),
        "15 leapfrog steps": lambda: THEORY.leapfrog(u, p, 0.05, 15)[0],
        # Backends visit the links in different orders, so only what a sweep conserves is comparable.
        "action after overrelaxation": lambda: THEORY.action(subgroup_sweep(u, THEORY.coupling, None)),
        "Wilson flow": partial(wilson_flow, u, 0.1, 0.05),
        "hopping term of 8 sources": lambda: hop(u, _source(u)[:, :, 0].repeat(1, 8, 1, 1, 1), 1),
        "Dirac solver": lambda: Dirac(Fermions(0.11), u).solve(_source(u)),
        "score": partial(model, 0.5, u),
        "gradient of the weights": partial(_gradient, model, u),
        "step of the ODE": partial(ODE().predict, model, 0.5, 0.4, u),
    }


def _timed(operation: Operation) -> tuple[Tensor, float]:
    """The copy to the CPU waits for the device."""
    start, result = time.perf_counter(), operation()
    values = (result.unpack() if isinstance(result, Field) else result).cpu()
    return values, time.perf_counter() - start


def _deterministic(backend: Backend) -> Iterator[Agreement]:
    rng, group = generator(0, "check"), THEORY.group
    haar = _EXACT.haar(group, THEORY.lattice, BATCH, rng)
    for _ in range(3):  # towards the smooth fields that are met in practice
        haar = subgroup_sweep(haar, THEORY.coupling, rng)
    inputs = (
        haar.reunitarise().unpack(),
        haar.noise(rng).unpack(),
        _EXACT.haar(group, _LARGE.lattice, 1, rng).unpack(),
    )
    references = _operations(_EXACT, *inputs)
    for name, operation in _operations(backend, *inputs).items():
        _timed(operation)  # compiles, and uploads tables
        (found, seconds), (expected, slow) = _timed(operation), _timed(references[name])
        difference = ((found - expected).norm() / expected.norm()).item()
        yield Agreement(name, difference, _LIMITS[backend.dtype], seconds, slow)


def _chains(backend: Backend, algorithm: str, updates: int) -> tuple[float, float]:
    """The plaquette of independent chains in standard errors, and the seconds of an update."""
    rng, update = generator(0, algorithm, device=backend.device), build_algorithm(_PLANE, {"name": algorithm})
    links, start = backend.haar(_PLANE.group, _PLANE.lattice, _CHAINS, rng), 0.0
    for index in range(updates):
        links = update.warm_up(links, rng, index) if index < updates // 2 else update.update(links, rng)[0]
        start = start or time.perf_counter()
    values = wilson_loop(links, 1, 1).cpu().numpy()
    error, exact = values.std(ddof=1) / np.sqrt(_CHAINS), exact_mean(_PLANE, "1x1") or math.nan
    return abs(values.mean() - exact) / error, (time.perf_counter() - start) / (updates - 1)


def _weights(backend: Backend) -> tuple[float, float]:
    """log Z of the exact sampler in standard errors, and its seconds."""
    model, rng = (
        Checkpoint.read(_EXACT_MODEL).model(backend, _PLANE.lattice),
        generator(0, device=backend.device),
    )
    samples = draw_batch(model, build_sampler({"name": "exact", "steps": 40}), _CHAINS, rng)
    assert samples.log_weights is not None
    value, error = log_partition(samples.log_weights.numpy())
    return abs(value - (exact_log_partition(_PLANE) or math.nan)) / error, samples.seconds * _CHAINS


@torch.no_grad()
def agreements(backend: Backend) -> Iterator[Agreement]:
    """Devices differ in their random numbers, so random operations are compared with exact values."""
    yield from _deterministic(backend)
    for name, test in (
        ("HMC", partial(_chains, backend, "hmc", 20)),
        ("heat bath", partial(_chains, backend, "heatbath", 8)),
        ("exact sampler", partial(_weights, backend)),
    ):
        difference, seconds = test()
        yield Agreement(name, float(difference), _STANDARD_ERRORS, seconds, random=True)


def failures(found: Iterable[Agreement]) -> str:
    return ", ".join(agreement.operation for agreement in found if not agreement.holds)


if __name__ == "__main__":
    failed = failures(agreements(Backend("numba", sys.argv[1])))
    sys.exit(f"wrong results for: {failed}" if failed else 0)

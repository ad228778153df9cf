"""A Monte Carlo ensemble in memory."""

from typing import Any

import torch
from torch import Tensor

from gaugediff.arrays import takes_arrays
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import chosen_seed
from gaugediff.montecarlo.chains import Chains, start_rows, warn_of
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice, as_part

_CHAINS = 64


@takes_arrays
def generate(
    theory: Theory,
    count: int,
    *,
    algorithm: Choice = "hmc",
    seed: int | None = None,
    chains: int | None = None,
    backend: str = "auto",
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.complex64,
    start: Any = None,
    summary: bool = False,
) -> Any:
    """`count` thermalised configurations (B, *L, D, N, N). Row i is from Markov chain i % `chains`.

    By default those of one chain are three autocorrelation times apart. With a seed, they are those of
    `gaugediff generate` in one process.

    Args:
        theory: What to sample.
        count: How many configurations to make.
        algorithm: "hmc", "heatbath", or settings such as `{"name": "hmc", "steps": 20}`. Any algorithm
            takes `thermalisation` and `spacing`, which are numbers of updates or "auto".
        seed: Without one, it is drawn from torch's global generator.
        chains: Markov chains that run side by side: by default 64, or one for each configuration of `start`.
        backend: "auto", "numba", "emulated" or "torch".
        device: Where the chains run, and the result is.
        dtype: `torch.complex64` or `torch.complex128`.
        start: Links (B, *L, D, N, N) or a model's samples, from which the chains go on. They take them in
            turn, or the last ones if there are fewer chains. Without any, the chains start hot.
        summary: Return a dict too, with the `acceptance`, `step_size`, `tau_int` and `staples_per_sample`.
            Its `support` says whether the autocorrelation supports the lengths, if you gave any.
    """
    require_theory(theory)
    if (start := getattr(start, "links", start)) is not None:
        theory.require_fit(start)
        if "start" in as_part(algorithm):
            raise InputError("give either start, or the algorithm's start")
    if chains is None:
        chains = _CHAINS if start is None else len(start)
    chosen = Backend(backend, device, dtype)
    links, facts = _run(
        theory, count, algorithm, chosen, chosen_seed(seed), "generate", chains, start, device
    )
    return (links, facts) if summary else links


def run_chains(
    theory: Theory,
    count: int,
    algorithm: Choice,
    backend: Backend,
    seed: int,
    stream: str,
    chains: int = _CHAINS,
) -> Tensor:
    """Into the memory of the CPU. Different streams of one seed are independent."""
    return _run(theory, count, algorithm, backend, seed, stream, chains, None, "cpu")[0]


def _run(
    theory: Theory,
    count: int,
    algorithm: Choice,
    backend: Backend,
    seed: int,
    stream: str,
    chains: int,
    start: Tensor | None,
    device: torch.device | str,
) -> tuple[Tensor, dict[str, Any]]:
    width = min(require_count("chains", chains), require_count("count", count))
    start = None if start is None else start[start_rows(len(start), width)]
    running = Chains(theory, as_part(algorithm), backend, seed, stream, width, start)
    shape = (count, *theory.lattice.link_shape, theory.group.n, theory.group.n)
    links = torch.empty(shape, dtype=backend.dtype, device=device)
    for rows in links.split(width):
        rows.copy_(running.draw()[: len(rows)])
    warn_of(theory, facts := running.summary())
    return links, facts

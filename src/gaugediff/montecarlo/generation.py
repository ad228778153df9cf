"""A Monte Carlo ensemble in memory."""

import torch
from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import chosen_seed
from gaugediff.montecarlo.chains import Chains
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import require_count
from gaugediff.registry import Choice, as_part


def generate(
    theory: Theory,
    count: int,
    *,
    algorithm: Choice = "hmc",
    seed: int | None = None,
    chains: int = 64,
    backend: str = "auto",
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """`count` thermalised configurations (B, *L, D, N, N). Row i is from Markov chain i % `chains`.

    Those of one chain are three autocorrelation times apart. `algorithm` is "hmc", "heatbath", or settings
    such as `{"name": "hmc", "steps": 20}`. With a seed, they are those of `gaugediff generate`.
    """
    require_theory(theory)
    chosen = Backend(backend, device, dtype)
    return run_chains(theory, count, algorithm, chosen, chosen_seed(seed), "generate", chains)


def run_chains(
    theory: Theory, count: int, algorithm: Choice, backend: Backend, seed: int, stream: str, chains: int = 64
) -> Tensor:
    """Different streams of one seed are independent."""
    width = min(require_count("chains", chains), require_count("count", count))
    running = Chains(theory, as_part(algorithm), backend, seed, stream, width)
    shape = (count, *theory.lattice.link_shape, theory.group.n, theory.group.n)
    links = torch.empty(shape, dtype=backend.dtype, device=backend.device)
    for rows in links.split(width):
        rows.copy_(running.draw()[: len(rows)])
    return links

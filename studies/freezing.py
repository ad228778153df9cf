"""U(N) in two dimensions: exact samples from frozen data, and the cost of one independent charge."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

import gaugediff as gd
from gaugediff.analysis.errors import Series, estimate
from gaugediff.diffusion.weights import effective_fraction
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.algorithms import build_algorithm
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.exact import exact_mean
from gaugediff.physics.theory import Theory
from gaugediff.physics.topology import topological_charge
from studies.jobs import Jobs
from studies.rows import Row
from studies.shipped import rows_of
from studies.timing import interleave, repeated, threads

_MODEL, _CHAINS, _STEPS = "u1_2d_beta12", 64, 400
_WINDING = {"name": "heatbath", "winding": True}
_ALGORITHMS: dict[str, Row] = {
    "HMC": {"name": "hmc"},
    "Heat bath": {"name": "heatbath"},
    "Heat bath with winding": _WINDING,
}


def frozen(jobs: Jobs) -> list[Row]:
    return rows_of(jobs, _MODEL, "u2_2d_beta20")


def _crossings(theory: Theory, algorithm: Any) -> float:
    """An upper bound on the mean square change of Q in an update: plaquettes are independent in equilibrium.

    In HMC an angle passes pi at a Gaussian speed of variance 4. A heat bath draws two neighbours anew at a
    fixed sum modulo 2 pi, and Q changes if the sum does. Overrelaxation only swaps the two.
    """
    count = 2048
    density = np.exp(theory.beta * (np.cos(math.tau * ((np.arange(count) + 0.5) / count - 0.5)) - 1))
    density /= density.sum()
    if isinstance(algorithm, HMC):
        length = algorithm.step_size * algorithm.steps
        return theory.lattice.sites * density[0] * count / math.tau * math.sqrt(8 / math.pi) * length
    low, high = np.append(np.convolve(density, density), 0).reshape(2, count)
    return theory.lattice.links * float(np.sum(2 * low * high / (low + high)))


@torch.no_grad()
def _chains(jobs: Jobs, theory: Theory, label: str) -> Row:
    """They start in the right sectors. An independent Q takes 2 tau_int updates, which needs many jumps."""
    rng, algorithm = generator(jobs.seed, "charge"), build_algorithm(theory, _ALGORITHMS[label])
    links = Backend().pack(gd.generate(theory, _CHAINS, algorithm=_WINDING, seed=jobs.seed))
    for index in range(50):
        links = algorithm.warm_up(links, rng, index)
    winds, charges = _ALGORITHMS[label] is _WINDING, []
    every = 1 if winds else 20
    for _ in range(jobs.size(1000 if winds or theory.beta < 10 else 100, 5)):
        for _ in range(every):
            links = algorithm.update(links, rng)[0]
        charges.append(topological_charge(links).numpy())
    jumps = int(np.square(np.diff(np.rint(charges), axis=0)).sum())
    tau = every * estimate(Series({"Q": np.concatenate(charges)}, chains=_CHAINS), "Q").tau_int
    update = np.median(interleave({"": repeated(partial(algorithm.update, links, rng), _CHAINS)}, 3)[""])
    bound = (
        math.nan if winds else 4 * (exact_mean(theory, "charge_squared") or 0) / _crossings(theory, algorithm)
    )
    seconds = 2 * tau * update if jumps > 20 * _CHAINS else None
    return {
        "method": label,
        "beta": theory.beta,
        "jumps": jumps,
        "seconds": seconds,
        "at_least": bound * update,
    }


def charge_cost(jobs: Jobs) -> list[Row]:
    """The seconds for one independent charge on one thread. At the lower beta, chains test their bound."""
    model = gd.load(_MODEL)
    with threads(1):
        rows = [_chains(jobs, model.theory.at(beta), label) for beta in (6, 12) for label in _ALGORITHMS]
        model.sample(32, sampler={"steps": 2}, seed=0)  # compiles
        sampler = {"steps": jobs.size(_STEPS, 4)}
        samples = model.sample(jobs.size(512, 32), sampler=sampler, seed=jobs.seed, batch_size=32)
    assert samples.log_weights is not None
    share = np.array(effective_fraction(samples.log_weights.numpy()))
    ours = {"method": _MODEL, "beta": model.theory.beta, "seconds": samples.seconds / share[0]}
    return [*rows, ours | sampler | {"ess_percent": 100 * share}]

"""The seconds for an independent configuration with two flavours: the cascade beside HMC."""

from functools import partial

import numpy as np
import torch

import gaugediff as gd
from gaugediff.analysis.tables import with_error
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.hmc import HMC
from studies.fermion_chains import MODEL, STEPS, THEORY, chains
from studies.jobs import Jobs
from studies.markdown import table
from studies.timing import interleave, large_batches, repeated, threads


@torch.no_grad()
def two_flavours(jobs: Jobs) -> str:
    (path, facts), model, rng = chains(jobs), gd.load(MODEL), generator(0)
    algorithm, stored, timers = HMC(THEORY, STEPS), gd.read(path), {}
    algorithm.tuning = tuned = facts["tuned"]
    for batch in large_batches():
        links = model.pack(stored[-batch:])
        timers[f"hmc {batch}"] = repeated(partial(algorithm.update, links, rng), batch)
        timers[f"ours {batch}"] = repeated(partial(model.sample, batch, seed=0), batch)
    with threads(1):
        times = interleave(timers, 1 if jobs.quick else 3)
    theirs, own = (
        min((times[f"{name} {batch}"] for batch in large_batches()), key=np.mean) for name in ("hmc", "ours")
    )
    trajectory, ours, ratio = (float(np.median(x)) for x in (theirs, own, theirs / own))
    rows = [
        [f"`{name}`", *(with_error(tau * x, error * x) for x in (1, 2 * trajectory, 2 * ratio))]
        for name, (tau, error) in facts["times"].items()
    ]
    return (
        f"A sample takes {ours:.2f} s, and a trajectory {trajectory:.2f} s and {facts['staples']:.0f} staple "
        f"sums. The acceptance is {facts['acceptance']:.0%}, with {tuned}.\n\n"
    ) + table(["Observable", "`tau_int` (trajectories)", "HMC (s)", "HMC over the cascade"], rows)

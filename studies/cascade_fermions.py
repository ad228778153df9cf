"""The seconds for an independent configuration with two flavours: the cascade beside HMC."""

import numpy as np
import torch

import gaugediff as gd
from gaugediff.analysis.tables import with_error
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.hmc import HMC
from studies.fermion_chains import CHAINS, MODEL, STEPS, THEORY, chains
from studies.jobs import Jobs
from studies.markdown import table
from studies.timing import interleave, repeated, threads


@torch.no_grad()
def two_flavours(jobs: Jobs) -> str:
    (path, facts), model, rng = chains(jobs), gd.load(MODEL), generator(0)
    algorithm, links, tuned = HMC(THEORY, STEPS), model.pack(gd.read(path)[-CHAINS:]), facts["tuned"]
    algorithm.tuning = tuned
    timers = {
        "hmc": repeated(lambda: algorithm.update(links, rng), CHAINS),
        "ours": repeated(lambda: model.sample(CHAINS, seed=0), CHAINS),
    }
    with threads(1):
        times = interleave(timers, 1 if jobs.quick else 3)
    trajectory, ours = (float(np.median(seconds)) for seconds in times.values())
    ratio = float(np.median(times["hmc"] / times["ours"]))
    rows = [
        [f"`{name}`", *(with_error(tau * x, error * x) for x in (1, 2 * trajectory, 2 * ratio))]
        for name, (tau, error) in facts["times"].items()
    ]
    return (
        f"A sample takes {ours:.2f} s, and a trajectory {trajectory:.2f} s and {facts['staples']:.0f} staple "
        f"sums. The acceptance is {facts['acceptance']:.0%}, with {tuned}.\n\n"
    ) + table(["Observable", "`tau_int` (trajectories)", "HMC (s)", "HMC over the cascade"], rows)

"""Refined ensembles of SU(3) where the heat bath freezes, and warm starts with two flavours."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

import gaugediff as gd
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.multiscale.blocking import doubled, interpolate
from studies import fermion_chains, timing
from studies import refinement_figures as figures
from studies import refinement_runs as runs
from studies import refinement_starts as starts
from studies.jobs import Jobs, run_study
from studies.rows import Row


def _refined(jobs: Jobs, pair: runs.Pair) -> list[Row]:
    coarse = runs.measured(jobs, f"coarse_{pair.coarse}", partial(runs.coarse, jobs, pair))
    fine = runs.measured(jobs, f"fine_{pair.fine}", partial(runs.interpolated, jobs, pair))
    return [figures.ensemble(found, runs.CHAINS) for found in (coarse, fine)]


def _from_noise(jobs: Jobs, *changes: str) -> list[Row]:
    coarse = runs.measured(jobs, "sampled", partial(runs.sampled, jobs))
    fine = runs.measured(jobs, "learned", partial(runs.learned, jobs, *changes))
    return [figures.ensemble(found) for found in (coarse, fine)]


def _anew(jobs: Jobs) -> Jobs:
    """For a second run, which shares no configuration with the first."""
    return replace(jobs, seed=jobs.seed + 2)


def interpolation(jobs: Jobs) -> list[Row]:
    return _refined(jobs, runs.FROZEN)


def shorter_finish(jobs: Jobs) -> list[Row]:
    return _refined(_anew(jobs), runs.SHORTER)


def check(jobs: Jobs) -> list[Row]:
    return _refined(jobs, runs.CHECKED)


def smoothed_check(jobs: Jobs) -> list[Row]:
    made = runs.measured(jobs, "smoothed", partial(runs.interpolated, jobs, runs.SMOOTHED))
    return [figures.ensemble(made, runs.CHAINS)]


def diffusion(jobs: Jobs) -> list[Row]:
    return _from_noise(jobs)


def fewer_steps(jobs: Jobs) -> list[Row]:
    return _from_noise(_anew(jobs), f"sampler.steps={runs.FEWER_STEPS}")


def heat_bath(jobs: Jobs) -> list[Row]:
    return figures.rates(runs.chains(jobs))


def two_flavours(jobs: Jobs) -> list[Row]:
    batches, scanned = starts.histories(jobs), starts.scan(jobs)
    return [*figures.warm_starts(batches).values(), *figures.scanned(batches, scanned)]


@torch.no_grad()
def _seconds(jobs: Jobs) -> dict[str, float]:
    """Of each piece of work for one configuration, on one thread, and the trajectories between two of 8^4."""
    rng, backend, extent = generator(jobs.seed), Backend(), jobs.size(runs.FROZEN.extent, 4)
    coarse = gd.Theory("su3", (extent,) * 4, runs.FROZEN.coarse)
    fine = gd.Theory("su3", doubled(coarse.lattice), runs.FROZEN.fine)
    links = gd.load(runs.COARSE_MODEL, lattice=coarse.lattice).sample(runs.CHAINS, seed=0).links
    batch, one = backend.pack(links, coarse.group), backend.pack(links[:1], coarse.group)
    theory, hmc = starts.theory_of(jobs), starts.algorithm_of(jobs)
    warm, doubled_one = backend.pack(starts.quenched(jobs, 8, 0), theory.group), interpolate(one)
    models = gd.load(runs.COARSE_MODEL, lattice=coarse.lattice), gd.load(runs.FINE_MODEL)
    with_quarks = gd.load(fermion_chains.MODEL, lattice=theory.lattice)
    without = HeatBath(gd.Theory("su3", theory.lattice, starts.QUENCHED[1]))

    def refine(sampler: Row | None = None) -> torch.Tensor:
        return gd.cascade.refine(models[1], gd.flow(links[:1], 0.12), sampler=sampler, seed=0)

    work: dict[str, tuple[Callable[[], object], int]] = {
        "fine_update": (partial(HeatBath(fine).update, doubled_one, rng), 1),
        "coarse_update": (partial(HeatBath(coarse).update, batch, rng), runs.CHAINS),
        "interpolation": (partial(interpolate, one), 1),
        "coarse_sample": (partial(models[0].sample, runs.CHAINS, seed=0), runs.CHAINS),
        "refinement": (refine, 1),
        "short_refinement": (partial(refine, sampler={"steps": runs.FEWER_STEPS}), 1),
        "trajectory": (partial(hmc.update, warm, rng), 8),
        "cascade": (partial(with_quarks.sample, 8, seed=0), 8),
        "quenched_update": (partial(without.update, warm, rng), 8),
    }
    with timing.threads(1):
        found = timing.interleave({name: timing.repeated(*x) for name, x in work.items()}, jobs.size(2, 1))
    slowest = max(tau for tau, _ in starts.on_half(jobs)[1]["times"].values())
    return {name: float(x.mean()) for name, x in found.items()} | {"independent_half": 2 * slowest}


def times(jobs: Jobs) -> list[Row]:
    """Nothing else may run beside this part."""
    return [runs.kept(jobs, "times", partial(_seconds, jobs))]


if __name__ == "__main__":
    options = argparse.ArgumentParser(add_help=False)
    options.add_argument("--record", action="store_true", help="add what studies/results/refinement lacks")
    frozen = interpolation, shorter_finish, diffusion, fewer_steps, heat_bath
    parts = [*frozen, check, smoothed_check, two_flavours, times]
    run_study("refinement", __doc__, parts, seed=3, own_options=[options])

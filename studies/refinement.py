"""Refined ensembles of SU(3) where the heat bath freezes, and warm starts with two flavours."""

from functools import partial

from studies import refinement_runs as runs
from studies import refinement_starts as starts
from studies.jobs import Jobs, run_study


def _refined(jobs: Jobs, pair: runs.Pair) -> str:
    runs.measured(jobs, f"coarse_{pair.coarse}", partial(runs.coarse, jobs, pair))
    fine = runs.measured(jobs, f"fine_{pair.fine}", partial(runs.interpolated, jobs, pair))
    return f"{len(fine['1x1'])} configurations are measured.\n"


def interpolation(jobs: Jobs) -> str:
    return _refined(jobs, runs.FROZEN)


def check(jobs: Jobs) -> str:
    return _refined(jobs, runs.CHECKED)


def heat_bath(jobs: Jobs) -> str:
    return f"Charges:\n{runs.chains(jobs)['charges'].round(1)}\n"


def two_flavours(jobs: Jobs) -> str:
    return f"Measured: {', '.join([*starts.histories(jobs), *starts.starts(jobs)])}.\n"


if __name__ == "__main__":
    run_study("refinement", __doc__, [interpolation, heat_bath, check, two_flavours], 3, False)

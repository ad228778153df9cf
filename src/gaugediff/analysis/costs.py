"""The cost of a sample beside that of Monte Carlo."""

import math
from dataclasses import dataclass

import numpy as np

from gaugediff.analysis.run import Finish, Run
from gaugediff.analysis.tables import listed, number
from gaugediff.analysis.verdict import target

TRAJECTORY = 15
"""Staple sums in one HMC trajectory, the paper's unit of cost."""


@dataclass(frozen=True)
class CostRow:
    """The cost of one configuration, made in the way that `label` describes."""

    label: str
    staples: float
    seconds: float

    @property
    def trajectories(self) -> float:
        return self.staples / TRAJECTORY


def costs(run: Run) -> dict[str, CostRow]:
    """One row for each way of making a configuration that the run knows of."""
    rows = {"samples": CostRow("One raw sample", run.cost.staples, run.cost.seconds)}
    if run.samples.log_weights is not None:
        waste = len(run.samples) / run.samples.effective_size
        rows["effective"] = CostRow(
            "One effective sample", waste * run.cost.staples, waste * run.cost.seconds
        )
    if run.finished is not None:
        extra = run.finished.cost
        label = f"One sample with the {run.finished.name}"
        rows["finished"] = CostRow(label, run.cost.staples + extra.staples, run.cost.seconds + extra.seconds)
        rows |= finish_costs(run.finished)
    if run.monte_carlo is not None:
        known = {key: value for key, value in run.monte_carlo.items() if value is not None}
        label = f"{run.algorithm}: the next configuration in equilibrium"
        staples, seconds = (known.get(f"{unit}_per_sample", math.nan) for unit in ("staples", "seconds"))
        rows["monte_carlo"] = CostRow(label, staples, seconds)
    return rows | _hot_start(run)


def finish_costs(finish: Finish) -> dict[str, CostRow]:
    """What an automatic finish adds to the table."""
    rows = {}
    if finish.watching:
        rows["watching"] = CostRow("Watching that finish", finish.watching.staples, finish.watching.seconds)
    for start, rival in finish.rivals.items():
        if (seen := rival.convergence) is None:
            continue
        label = f"The same finish from a {start} start ({seen.configurations} chains): "
        if not seen.is_done:
            row = CostRow(f"{label}not done in {rival.staples:.0f} staple sums", math.nan, math.nan)
        else:
            stuck = f", without moving {listed(seen.inherited)}" if seen.inherited else ""
            label += f"{seen.updates} updates, to within {seen.bound:.2f} sigma{stuck}"
            row = CostRow(label, rival.staples, rival.seconds)
        rows["cold_start" if start == "cold" else "hot_start_finished"] = row
    return rows


def cost_table(rows: dict[str, CostRow]) -> list[list[str]]:
    return [["", "staple sums", "HMC trajectories", "seconds"]] + [
        [row.label, *(number(x, missing="unknown") for x in (row.staples, row.trajectories, row.seconds))]
        for row in rows.values()
    ]


def cost_sentence(rows: dict[str, CostRow]) -> str:
    """Which is cheaper, in words."""
    if "monte_carlo" not in rows:
        return ""
    ours, theirs = rows.get("effective", rows["samples"]), rows["monte_carlo"]
    pairs = (("staple sums", ours.staples, theirs.staples), ("seconds", ours.seconds, theirs.seconds))
    findings = [
        f"In {unit}, {'Monte Carlo' if b < a else 'the sampler'} is {max(a / b, b / a):.1f} times cheaper."
        for unit, a, b in pairs
        if a > 0 and b > 0
    ]
    return " ".join([*findings, "Training and thermalisation are not counted."]) if findings else ""


def _hot_start(run: Run) -> dict[str, CostRow]:
    """The cost from a hot start to match the samples' bias, as far as the few chains resolve that."""
    if run.relaxation is None or not math.isfinite(run.verdict.worst_bias):
        return {}
    goals = [
        (values, target(run.theory, name, run.reference)) for name, values in run.relaxation.values.items()
    ]
    biases = [np.abs(values.mean(1) - goal.mean) / goal.spread for values, goal in goals if goal.spread > 0]
    if not biases:
        return {}
    tolerance = max(run.verdict.worst_bias, 2 / math.sqrt(goals[0][0].shape[1]))
    label = f"HMC from a hot start to within {tolerance:.2f} sigma"
    reached = np.flatnonzero(np.max(biases, axis=0) <= tolerance)
    if len(reached) == 0:
        label += f": not reached in {run.relaxation.staples[-1]:.0f} staple sums"
        return {"hot_start": CostRow(label, math.nan, math.nan)}
    return {
        "hot_start": CostRow(label, run.relaxation.staples[reached[0]], run.relaxation.seconds[reached[0]])
    }

"""A run's report.html, and summary.json with the same numbers."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gaugediff.analysis import plots
from gaugediff.analysis.charges import charge_figure
from gaugediff.analysis.costs import CostRow, cost_sentence, cost_table, costs, finish_costs
from gaugediff.analysis.finish.figure import finish_figure
from gaugediff.analysis.lag import lag_figure
from gaugediff.analysis.naming import is_in_nats, parts_sentence, setting_text
from gaugediff.analysis.pages import render
from gaugediff.analysis.run import Finish, Run
from gaugediff.analysis.tables import MISSING, flatten, plain, with_error
from gaugediff.analysis.verdict import Verdict
from gaugediff.physics.observables import CHARGES, has_integer_charge
from gaugediff.physics.theory import Theory
from gaugediff.storage.atomic import write_text

SUMMARY_VERSION = 1
_FROZEN = "Monte Carlo is frozen in its topological sectors, so its cost is not that of right samples."


def write_report(run: Run, directory: Path | str, made: dict[str, Figure] | None = None) -> dict[str, Any]:
    """Write both files and return the summary. `made` are its `figures`, if the caller has them."""
    summary, spent = summarise(run), costs(run)
    write_text(Path(directory, "summary.json"), json.dumps(summary, indent=2, allow_nan=False) + "\n")
    page = render(
        "report.html",
        run=run,
        parts=parts_sentence(run.config),
        figures=figures(run) if made is None else made,
        costs=cost_table(spent),
        cost_sentence=_FROZEN if run.is_frozen else cost_sentence(spent),
        measurements=_measurement_rows(run),
        stages=stage_rows(run),
        details={
            title: [[key, setting_text(value)] for key, value in pairs]
            for title, part in (
                ("Run", "facts"),
                ("Monte Carlo reference", "monte_carlo"),
                ("Config", "config"),
                ("Provenance", "provenance"),
            )
            if (pairs := flatten(summary[part] or {}).items())
        },
    )
    write_text(Path(directory, "report.html"), page)
    return summary


def write_finish_report(theory: Theory, finish: Finish, path: Path) -> None:
    """A page on an automatic finish alone."""
    spent = {"finished": CostRow(finish.length, finish.cost.staples, finish.cost.seconds)} | finish_costs(
        finish
    )
    figure = finish_figure(finish, "the refined configurations")
    write_text(
        path,
        render("finish.html", theory=theory, seen=finish.convergence, figure=figure, costs=cost_table(spent)),
    )


def summarise(run: Run) -> dict[str, Any]:
    """The contents of summary.json."""
    finished: dict[str, Any] | None = None
    if run.finished and run.finished_verdict:
        finished = {"trajectories": run.finished.trajectories, "acceptance": run.finished.acceptance}
        finished |= {"algorithm": run.finished.algorithm, **run.finished_verdict.to_dict()}
        finished |= {"convergence": seen.to_dict()} if (seen := run.finished.convergence) else {}
    return plain(
        {
            "summary_version": SUMMARY_VERSION,
            "theory": run.theory.to_dict(),
            "theory_in_words": str(run.theory),
            "raw": run.verdict.to_dict(),
            "finished": finished,
            "stages": {name: verdict.to_dict()["observables"] for name, verdict in run.stages.items()},
            "cost": {
                key: asdict(row) | {"trajectories": row.trajectories} for key, row in costs(run).items()
            },
            "monte_carlo": run.monte_carlo,
            "measurements": {key: m.to_dict(per_configuration=False) for key, m in run.measurements.items()},
            "final_loss": {
                label: losses[-1] for label, (_, losses) in {**run.loss, **run.nats}.items() if len(losses)
            },
            "curves": {
                name: {"steps": steps, "values": values} for name, (steps, values) in run.nats.items()
            },
            "facts": run.facts,
            "provenance": run.provenance,
            "config": run.config,
        }
    )


def figures(run: Run) -> dict[str, Figure]:
    """The report's figures by name."""
    integers = CHARGES if has_integer_charge(run.theory.group, run.theory.lattice) else ()
    targets = {
        name: row.target
        for name, row in run.verdict.observables.items()
        if name not in integers and not name.startswith("pion_")
    }
    raw = "raw samples" if run.samples.log_weights is None else "reweighted samples"
    verdicts: dict[str, Verdict] = {raw: run.verdict}
    ensembles = ({run.reference_name: run.reference} if run.reference else {}) | {raw: run.samples}
    if run.finished and run.finished_verdict:
        label = f"after {run.finished.name}"
        verdicts[label], ensembles[label] = run.finished_verdict, run.finished.samples
    made = {"histograms": plots.histograms_figure(ensembles, targets)}
    if math.isfinite(run.verdict.worst_bias):
        made["bias"] = plots.bias_figure(verdicts)
    if traces := [trace for trace in (run.forward, run.reverse, run.relaxation) if trace]:
        names = [name for name in targets if any(name in trace.values for trace in traces)]
        made["diffusion"] = plots.loops_figure(
            names, run.forward, run.reverse, run.relaxation, targets=targets
        )
    if integers and integers[0] in run.samples.values:
        made["charge"] = charge_figure(run.theory, run.samples, run.reference)
    if run.finished and run.finished.convergence:
        made["finish"] = finish_figure(run.finished, "the samples")
    if run.lag:
        made["lag"] = lag_figure(run.lag)
    if run.eigenangles:
        made["eigenangles"] = plots.eigenangle_figure(run.theory, run.eigenangles)
    if curves := {label: result.flow for label, result in run.measurements.items() if result.flow}:
        made["flow"] = plots.flow_figure(curves)
    return made | _loss_figure(run)


def _loss_figure(run: Run) -> dict[str, Figure]:
    """A user's loss has units of its own, and may have no val/loss and no diffusion times."""
    nats, plain_losses = (
        {k: curve for k, curve in part.items() if len(curve[0])} for part in (run.nats, run.loss)
    )
    by_time = run.loss_by_time if run.loss_by_time and len(run.loss_by_time[0]) else None
    if not (nats or plain_losses or by_time):
        return {}
    own = () if is_in_nats(run.config) else ("train/loss", "val/own_loss")
    return {"loss": plots.loss_figure(nats or plain_losses, by_time, bool(nats), own)}


def stage_rows(run: Run) -> list[list[str]]:
    """The bias of each stage in sigma."""
    names = dict.fromkeys(
        name for verdict in reversed([*run.stages.values()]) for name in verdict.observables
    )
    rows = [["stage", *names]]
    for stage, verdict in run.stages.items():
        found = map(verdict.observables.get, names)
        rows.append([stage, *(with_error(row.bias, row.bias_error) if row else MISSING for row in found)])
    return rows


def _measurement_rows(run: Run) -> list[list[str]]:
    results = run.measurements.values()
    rows = [["observable", *run.measurements]]
    for name in dict.fromkeys(name for result in results for name in result.estimates):
        found = [result.estimates.get(name) for result in results]
        cells = [
            MISSING if e is None else with_error(e.mean, e.error) + (f" [{e.caveat}]" if e.caveat else "")
            for e in found
        ]
        rows.append([name, *cells])
    return rows

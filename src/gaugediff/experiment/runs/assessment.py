"""Measuring a run's samples and its reference, and the report that follows from them."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from gaugediff.analysis.errors import Series
from gaugediff.analysis.measurements import measure_source
from gaugediff.analysis.naming import parts_sentence
from gaugediff.analysis.report import figures, stage_rows, write_report
from gaugediff.analysis.run import Cost, Run
from gaugediff.analysis.series import series_of
from gaugediff.analysis.tables import milliseconds, number, text_table
from gaugediff.analysis.verdict import judge
from gaugediff.experiment.console import progress
from gaugediff.experiment.runs.diagnostics import diagnostics
from gaugediff.experiment.runs.directory import REPORT
from gaugediff.experiment.runs.sampling import Sampling
from gaugediff.fields.backend import Backend
from gaugediff.physics.observables import Observables
from gaugediff.physics.theory import Theory
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.source import BATCH_BYTES, Source

UNCOUNTED = "the staple sums of plain PyTorch code are not counted, so the cost is unknown"


def measured(
    ensemble: Source, backend: Backend, names: Observables, size: int, theory: Theory, checked: bool = True
) -> Series:
    def batches() -> Iterator[Tensor]:
        with progress("measuring", len(ensemble), " configurations", delay=2) as bar:
            for links in ensemble.batches(size):
                yield links
                bar.update(len(links))

    return series_of(batches(), backend, names, ensemble.log_weights, ensemble.chains, theory, checked)


def measured_reference(
    source: Source, theory: Theory, backend: Backend, names: Observables, size: int
) -> Series:
    """On another lattice it tells of the loops alone, whose spread follows the volume. Frozen, not of Q."""
    if theory.lattice.dimension == 4 and source.attributes.get("monte_carlo", {}).get("frozen_charge"):
        names = {name: own for name, own in names.items() if not name.startswith("flowed_charge")}
    if source.lattice == theory.lattice:
        return measured(source, backend, names, size, theory, checked=False)
    loops = {name: None for name, own in names.items() if name[0].isdigit() and own is None}
    series = measured(
        source, backend, loops, max(1, min(size, BATCH_BYTES // source.row_bytes)), theory, checked=False
    )
    return replace(series, volume=source.lattice.sites / theory.lattice.sites)


@dataclass(frozen=True)
class Assessment:
    """What is measured on the samples of a `sampling`, and against which reference."""

    sampling: Sampling
    names: Observables
    reference: Source | None
    flow: float = 0.0
    lag: bool = False

    @property
    def _alike(self) -> Source | None:
        """The reference, if it is on the samples' lattice."""
        return (
            self.reference
            if self.reference and self.reference.lattice == self.sampling.model.theory.lattice
            else None
        )

    def _series(self, ensemble: Ensemble) -> Series:
        model = self.sampling.model
        return measured(ensemble, model.backend, self.names, self.sampling.batch_size, model.theory)

    def run(self, directory: Path, out: Path) -> Run:
        """Measure the raw samples, the corrected ones if `out` is another file, and the reference."""
        sampling, reference, raw_path = self.sampling, self.reference, self.sampling.raw_path(directory, out)
        raw = Ensemble(raw_path)
        model, theory, samples = sampling.model, sampling.model.theory, self._series(raw)
        cost = Cost(raw.attributes["staples_per_sample"], raw.attributes["seconds_per_sample"])
        facts: dict[str, Any] = {"parameters": sum(weight.numel() for weight in model.parameters())}
        if math.isnan(cost.staples):
            facts["caveat"] = UNCOUNTED
            warnings.warn(UNCOUNTED, stacklevel=2)
        found = diagnostics(sampling, self._alike, directory, self.lag) if sampling.traced else {}
        if reference is not None:
            found["reference"] = measured_reference(
                reference, theory, model.backend, self.names, sampling.batch_size
            )
            found["monte_carlo"] = reference.attributes.get("monte_carlo")
        if raw_path != out:
            corrected = Ensemble(out)
            if done := corrected.attributes.get("finish"):
                series = self._series(corrected)
                found["finished"] = sampling.finishing.described(done, series, rivals=sampling.traced)
            if sampling.chain:
                facts["chain acceptance"] = corrected.attributes["chain_acceptance"]
                # A chain that hardly moves has wide error bars, but it is no better than its weights.
                judged = self._series(corrected) if samples.trusted else samples
                facts["chain verdict"] = judge(theory, judged, found.get("reference")).sentence
        if theory.is_matrix_model and raw.log_weights is None:
            found["eigenangles"] = {"samples": torch.linalg.eigvals(raw.read(slice(2**16))).angle().numpy()}
        if not theory.is_matrix_model and (sampling.traced or self.flow):
            ensembles: dict[str, Source] = {"samples": raw}
            if self._alike is not None:
                ensembles["Monte Carlo" if theory.is_known else "held-out files"] = self._alike
            with progress("measuring", sum(map(len, ensembles.values())), " configurations", delay=2) as bar:
                found["measurements"] = {
                    label: measure_source(ensemble, model.backend, flow=self.flow, progress=bar.update)
                    for label, ensemble in ensembles.items()
                }
        return Run(theory, samples, cost, facts=facts, method=model.method, **found)


def objective(run: Run, budget: float | None) -> float:
    """The worst bias in sigma, plus the share by which the cost exceeds the budget. Infinite if unknown."""
    verdict = run.finished_verdict or run.verdict
    staples = run.cost.staples + (run.finished.cost.staples if run.finished else 0)
    if verdict.status == "untrusted" or not math.isfinite(verdict.worst_bias + (staples if budget else 0)):
        return math.inf
    return verdict.worst_bias + (max(0.0, staples / budget - 1) if budget else 0.0)


def conclude(run: Run, budget: float | None, directory: Path) -> tuple[Run, dict[str, Figure]]:
    """Write the report and print the verdict. Returns the run with its objective, and the figures."""
    run = replace(run, facts={**run.facts, "objective": objective(run, budget)})
    made = figures(run)
    write_report(run, directory, made)
    lines = [f"\n{run.theory}, {len(run.samples)} sample{'s' * (len(run.samples) > 1)}"]
    lines += filter(None, [parts_sentence(run.config), str(run.verdict)])
    if run.stages:
        lines += ["\nEach stage by itself, as bias / sigma", text_table(stage_rows(run))]
    if run.finished:
        lines += [f"\nAfter {run.finished.length}", str(run.finished_verdict)]
    if run.finished and (seen := run.finished.convergence):
        lines += ["\nWhat the finish saw", text_table(seen.rows()) if run.is_judged_by_finish else str(seen)]
    if "chain verdict" in run.facts:
        lines += [
            f"\nMetropolis chain, acceptance {run.facts['chain acceptance']:.0%}",
            run.facts["chain verdict"],
        ]
    costs = {"diffusion": run.cost, "finish": run.finished and run.finished.cost}
    if (chains := run.monte_carlo) is not None:
        label = "frozen Monte Carlo" if run.is_frozen else "Monte Carlo"
        costs[label] = Cost(chains["staples_per_sample"], chains["seconds_per_sample"])
    each = [
        f"{name} {number(cost.staples, '.0f', 'unknown')} ({milliseconds(cost.seconds)} ms)"
        for name, cost in costs.items()
        if cost
    ]
    print(*lines, f"Staple sums a sample: {', '.join(each)}", f"Report: {directory / REPORT}", sep="\n")
    return run, made

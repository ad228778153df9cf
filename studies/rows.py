"""What the studies record of a run. Biases are in sigma, and a pair is a value with its standard error."""

from collections.abc import Iterable
from typing import Any

from gaugediff.analysis.run import Run
from gaugediff.analysis.verdict import Verdict

Row = dict[str, Any]
LOOPS = ("1x1", "2x1", "3x1", "2x2")
UNTUNED = {"observables": "3x2,3x3"}
"""The setting that adds loops which a verdict leaves out, and on which only cascades are tuned."""
QUIET = {"diagnostics": "false", "monitor.every": 0}


def biases(verdict: Verdict, names: Iterable[str]) -> Row:
    found = verdict.observables
    return {name: [found[name].bias, found[name].bias_error] for name in names if name in found}


def all_biases(verdict: Verdict) -> Row:
    """Of each observable that has a target, and the largest significant breach of a symmetry."""
    judged = [name for name, row in verdict.observables.items() if row.target.spread > 0]
    patterns = verdict.symmetries.patterns[:1] if verdict.symmetries else []
    return biases(verdict, judged) | {f"{x.symmetry} symmetry": [x.size, x.error] for x in patterns}


def worst(found: Row) -> Row:
    name = max(found, key=lambda key: abs(found[key][0]))
    return {"worst_bias": [abs(found[name][0]), found[name][1]], "worst_in": name}


def weights(verdict: Verdict) -> Row:
    if (found := verdict.weights) is None:
        return {}
    return {
        "ess_percent": [100 * found.effective_fraction, 100 * found.effective_fraction_error],
        "log_z_less_exact": [found.log_z - found.log_z_exact, found.log_z_error],
    }


def judged(run: Run, verdict: Verdict | None = None) -> Row:
    verdict = verdict or run.verdict
    cost = {"theory": run.theory, "samples": len(run.samples), "staples": run.cost.staples}
    return cost | worst(all_biases(verdict)) | weights(verdict)

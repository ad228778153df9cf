"""The finished runs below a folder, as their summary.json files tell of them."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gaugediff.analysis.report import SUMMARY_VERSION
from gaugediff.analysis.tables import flatten
from gaugediff.compat import stored
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError


@dataclass(frozen=True, eq=False)
class Result:
    """One run."""

    name: str
    link: str
    """To its report, if it has one."""
    theory: str
    """In words. Only runs of one theory compete."""
    status: str
    settings: dict[str, Any]
    """Under dotted keys."""
    numbers: dict[str, float | None]
    """The columns of comparison.csv."""
    observables: frozenset[str]
    worst: str
    """The observable with the largest bias."""
    objective_error: float
    validation: tuple[list[float], list[float]]
    """Steps and their val/loss."""

    @property
    def objective(self) -> float | None:
        return self.numbers["objective"]


def read_results(directory: Path | str) -> tuple[list[Result], dict[str, str]]:
    """The runs that can be read, the best first, and why each of the others cannot."""
    root = Path(directory).expanduser()
    if not root.is_dir():
        raise InputError(f"{directory} is not a folder")
    results, skipped = _collect(root)
    if not results:
        causes = "".join(f"; {name}: {reason}" for name, reason in list(skipped.items())[:1])
        raise InputError(f"no finished run (summary.json) was found below {directory}{causes}")
    return sorted(results, key=_rank), skipped


def _collect(root: Path) -> tuple[list[Result], dict[str, str]]:
    """A run that began has a config.yaml."""
    results, skipped = [], {}
    files = [path for name in ("summary.json", "config.yaml", "error.txt") for path in root.rglob(name)]
    for folder in sorted({path.parent for path in files if not path.parent.name.startswith(".")}):
        name = folder.relative_to(root).as_posix()
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            if summary["summary_version"] != SUMMARY_VERSION:
                skipped[name] = f"its summary has version {summary['summary_version']}, not {SUMMARY_VERSION}"
                continue
            link = quote(os.fsencode(f"./{name}/report.html")) if (folder / "report.html").exists() else ""
            results.append(_result(name, link, summary))
        except FileNotFoundError:
            failure = folder / "error.txt"
            cause = failure.read_text("utf-8", "replace").partition("\n")[0] if failure.exists() else ""
            skipped[name] = cause or "it failed or has not finished"
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            skipped[name] = "its summary.json is damaged or not from gaugediff"
    return results, skipped


def _worst(rows: dict[str, Any]) -> str:
    return max(rows, key=lambda key: abs(rows[key]["bias"] or 0))


def _result(name: str, link: str, summary: dict[str, Any]) -> Result:
    raw, cost, rows = summary["raw"], summary["cost"]["samples"], summary["raw"]["observables"]
    curve = summary.get("curves", {}).get("val/loss", {"steps": [], "values": []})
    finished = summary["finished"] or {}
    last = finished or raw
    trusted = last["status"] != "untrusted"
    numbers = {
        "worst_bias": raw["worst_bias"],
        "worst_z": max((abs(row["z"]) for row in rows.values() if row["z"] is not None), default=None),
        "staples": stored.staples_in(summary),
        "seconds": cost["seconds"],
        "samples": raw["samples"],
        "effective_fraction": (raw["weights"] or {}).get("effective_fraction"),
        "finished_worst_bias": finished.get("worst_bias"),
        "objective": summary["facts"].get("objective", last["worst_bias"] if trusted else None),
        "worst_bias_error": rows[_worst(rows)]["bias_error"],
        "val_loss": curve["values"][-1] if curve["values"] else None,
    }
    for key, row in rows.items():
        numbers |= {f"{part}_{key}": row[part] for part in ("mean", "error", "bias", "z", "spread_ratio")}
    settings = flatten(summary["config"]) | flatten(summary["theory"])
    settings["lattice"] = "x".join(map(str, settings["lattice"]))
    theory = summary.get("theory_in_words") or str(Theory.from_dict(summary["theory"]))
    if settings["beta"] is None and (files := settings.get("data.path") or settings.get("reference")):
        theory += f", from {files}"  # the files are all that tells one unknown action from another
    return Result(
        name=name,
        link=link,
        theory=theory,
        status=str(raw["status"]),
        settings=settings,
        numbers={key: None if value is None else float(value) for key, value in numbers.items()},
        observables=frozenset(key for key, row in rows.items() if row["bias"] is not None),
        worst=_worst(rows),
        objective_error=float(last["observables"][_worst(last["observables"])]["bias_error"] or 0),
        validation=(curve["steps"], [math.nan if y is None else float(y) for y in curve["values"]]),
    )


def _rank(result: Result) -> tuple[float, bool, float]:
    bias = result.numbers["worst_bias"]
    return (
        math.inf if result.objective is None else result.objective,
        result.status == "untrusted",
        math.inf if bias is None else bias,
    )

"""One page and one CSV file for all the runs below a folder."""

import csv
import io
import json
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gaugediff.analysis.comparison_plots import Point, cost_figure, settings_figure, validation_figure
from gaugediff.analysis.pages import render, write_text
from gaugediff.analysis.report import SUMMARY_VERSION
from gaugediff.analysis.tables import MISSING, flatten, number, with_error
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

_HEADINGS = {
    "worst_bias": "worst bias",
    "val_loss": "val/loss",
    "staples": "staple sums",
    "seconds": "seconds",
    "worst_z": "worst |z|",
    "effective_fraction": "effective fraction",
    "finished_worst_bias": "worst bias after HMC",
}
_PLACES = ("cache", "out", "overwrite")


@dataclass(frozen=True)
class _Result(Point):
    link: str
    worst: str
    """The observable with the largest bias."""


def write_comparison(directory: Path | str) -> Path:
    """Write comparison.html and comparison.csv from every summary.json below `directory`; return the page."""
    root = Path(directory).expanduser()
    if not root.is_dir():
        raise InputError(f"{directory} is not a folder")
    results, skipped = _collect(root)
    if not results:
        causes = "".join(f"; {name}: {reason}" for name, reason in list(skipped.items())[:1])
        raise InputError(f"no finished run (summary.json) was found below {directory}{causes}")
    for name, reason in skipped.items():
        warnings.warn(f"the run {name} is left out: {reason}", stacklevel=2)
    results.sort(key=_rank)
    varied = [
        key
        for key in dict.fromkeys(key for result in results for key in result.settings)
        if any(result.settings.get(key) != results[0].settings.get(key) for result in results)
    ]
    known = dict.fromkeys(key for r in results for key, value in r.numbers.items() if value is not None)
    write_text(root / "comparison.csv", _csv(results, varied, list(known)))
    swept = [key for key in varied if key not in _PLACES and not _follows(key, results)]
    shown = [key for key in _HEADINGS if key in known or key == "staples"]
    page = render(
        "comparison.html",
        name=root.resolve().name,
        finding=_finding(results, swept),
        headings=[
            "objective",
            *(key.removesuffix(".name") for key in swept),
            "verdict",
            *map(_HEADINGS.get, shown),
        ],
        rows=[{"result": result, "cells": _cells(result, swept, shown)} for result in results],
        cost=cost_figure(results),
        settings=settings_figure(results, swept),
        validation=validation_figure(results, [_described(result, swept) for result in results]),
        skipped=skipped,
    )
    write_text(root / "comparison.html", page)
    return root / "comparison.html"


def _collect(root: Path) -> tuple[list[_Result], dict[str, str]]:
    """The runs that can be read, and why each of the others cannot. A run that began has a config.yaml."""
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


def _result(name: str, link: str, summary: dict[str, Any]) -> _Result:
    raw, cost, rows = summary["raw"], summary["cost"]["samples"], summary["raw"]["observables"]
    worst = max(rows, key=lambda key: abs(rows[key]["bias"] or 0))
    curve = summary.get("curves", {}).get("val/loss", {"steps": [], "values": []})
    finished = summary["finished"] or {}
    trusted = (finished or raw)["status"] != "untrusted"
    numbers = {
        "worst_bias": raw["worst_bias"],
        "worst_z": max((abs(row["z"]) for row in rows.values() if row["z"] is not None), default=None),
        "staples": None if "caveat" in summary["facts"] else cost["staples"],  # older summaries say 0
        "seconds": cost["seconds"],
        "samples": raw["samples"],
        "effective_fraction": (raw["weights"] or {}).get("effective_fraction"),
        "finished_worst_bias": finished.get("worst_bias"),
        "objective": summary["facts"].get("objective", (finished or raw)["worst_bias"] if trusted else None),
        "worst_bias_error": rows[worst]["bias_error"],
        "val_loss": curve["values"][-1] if curve["values"] else None,
    }
    for key, row in rows.items():
        numbers |= {f"{part}_{key}": row[part] for part in ("mean", "error", "bias", "z", "spread_ratio")}
    settings = flatten(summary["config"]) | flatten(summary["theory"])
    settings["lattice"] = "x".join(map(str, settings["lattice"]))
    return _Result(
        name,
        summary.get("theory_in_words") or str(Theory.from_dict(summary["theory"])),
        str(raw["status"]),
        settings,
        {key: None if value is None else float(value) for key, value in numbers.items()},
        (curve["steps"], [math.nan if value is None else float(value) for value in curve["values"]]),
        link,
        worst,
    )


def _rank(result: _Result) -> tuple[float, bool, float]:
    objective, bias = result.numbers["objective"], result.numbers["worst_bias"]
    return (
        math.inf if objective is None else objective,
        result.status == "untrusted",
        math.inf if bias is None else bias,
    )


def _follows(key: str, results: list[_Result]) -> bool:
    """Whether a setting only comes along with another one, as a network's width does with its name."""
    leader = "lattice" if key == "dimension" else f"{key.partition('.')[0]}.name"
    pairs = {(repr(result.settings.get(leader)), repr(result.settings.get(key))) for result in results}
    return key != leader and len(pairs) == len(dict(pairs))


def _setting(value: Any) -> str:
    return MISSING if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _described(result: _Result, swept: list[str]) -> str:
    given = [key for key in swept if result.settings.get(key) is not None]
    return ", ".join(f"{key.removesuffix('.name')}={_setting(result.settings[key])}" for key in given)


def _cells(result: _Result, swept: list[str], shown: list[str]) -> list[dict[str, Any]]:
    """Each with its text, and with the value that it is sorted by."""

    def figure(key: str) -> dict[str, Any]:
        value = result.numbers.get(key)
        text = number(
            value, ".2f" if key == "val_loss" else ".3g", "unknown" if key == "staples" else MISSING
        )
        if key == "worst_bias" and value is not None:
            text = f"{with_error(value, result.numbers['worst_bias_error'] or math.nan)} in {result.worst}"
        return {"text": text, "value": value, "kind": ""}

    settings = [
        {"text": _setting(result.settings.get(key)), "value": result.settings.get(key), "kind": ""}
        for key in swept
    ]
    status = {"text": result.status, "value": result.status, "kind": result.status}
    return [figure("objective"), *settings, status, *map(figure, shown)]


def _finding(results: list[_Result], swept: list[str]) -> list[str]:
    """Which run won and why, and then how sure that is."""
    best, ranked = results[0], [result for result in results if result.numbers["objective"] is not None]
    if not ranked:
        return ["No run has an objective: their biases or costs are unknown, or cannot be trusted."]

    def value(result: _Result, key: str) -> float:
        return result.numbers.get(key) or 0.0

    staples, settings = best.numbers["staples"], _described(best, swept)
    cost = "an unknown number of" if staples is None else f"{staples:.0f}"
    sentences = [
        f"Run {best.name}{f' ({settings})' if settings else ''} has the lowest objective, "
        f"{value(best, 'objective'):.3g}. Its worst bias is {value(best, 'worst_bias'):.2f} sigma, "
        f"in {best.worst}, for {cost} staple sums a sample."
    ]
    errors = {result.name: value(result, "worst_bias_error") for result in ranked}
    if close := [
        result.name
        for result in ranked[1:]
        if value(result, "objective") - value(best, "objective")
        < 2 * math.hypot(errors[result.name], errors[best.name])
    ]:
        others = (
            f"{len(close)} other runs are"
            if len(close) > 5
            else f"Run{'s' * (len(close) > 1)} {', '.join(close)} {'are' if close[1:] else 'is'}"
        )
        sentences.append(f"{others} within two standard errors of it: more samples would be needed to tell.")
    rivals = [
        result
        for result in results
        if result.theory == best.theory and result.numbers["val_loss"] is not None
    ]
    if len(rivals) > 1:
        lowest = min(rivals, key=lambda result: value(result, "val_loss"))
        sentences.append(f"Run {lowest.name} has the lowest val/loss of its theory.")
    if len({result.theory for result in results}) > 1:
        sentences.append("The runs are of different theories, and some of those are harder than others.")
    return sentences


def _csv(results: list[_Result], settings: list[str], numbers: list[str]) -> str:
    rows: list[list[Any]] = [["run", "verdict", *(f"config.{key}" for key in settings), *numbers]]
    rows += [
        [r.name, r.status, *map(r.settings.get, settings), *map(r.numbers.get, numbers)] for r in results
    ]
    text = io.StringIO()
    csv.writer(text).writerows([map(_inert, row) for row in rows])
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell

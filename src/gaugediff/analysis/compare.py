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

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gaugediff.analysis.pages import render, write_text
from gaugediff.analysis.plots import BLUE, panels
from gaugediff.analysis.report import SUMMARY_VERSION
from gaugediff.analysis.tables import MISSING, flatten, number
from gaugediff.problems import InputError

_HEADINGS = {
    "worst_bias": "worst bias",
    "worst_z": "worst |z|",
    "staples": "staple sums",
    "seconds": "seconds",
    "effective_fraction": "effective fraction",
    "finished_worst_bias": "worst bias after HMC",
}


@dataclass(frozen=True)
class _Result:
    name: str
    link: str
    status: str
    settings: dict[str, Any]
    numbers: dict[str, float | None]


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
    shown = [key for key in _HEADINGS if key in known]
    write_text(root / "comparison.csv", _csv(results, varied, list(known)))
    rows = [
        {
            "name": result.name,
            "link": result.link,
            "status": result.status,
            "cells": [number(result.numbers.get(key)) for key in shown]
            + [_setting(result.settings.get(key)) for key in varied],
        }
        for result in results
    ]
    page = render(
        "comparison.html",
        name=root.resolve().name,
        headings=["verdict", *(_HEADINGS[key] for key in shown), *varied],
        rows=rows,
        figure=_figure(results),
        skipped=skipped,
    )
    write_text(root / "comparison.html", page)
    return root / "comparison.html"


def _collect(root: Path) -> tuple[list[_Result], dict[str, str]]:
    """The runs that can be read, and why each of the others cannot. A run that began has a config.yaml."""
    results, skipped = [], {}
    files = [path for name in ("summary.json", "config.yaml") for path in root.rglob(name)]
    for folder in sorted({path.parent for path in files if not path.parent.name.startswith(".")}):
        name = folder.relative_to(root).as_posix()
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            if summary["summary_version"] != SUMMARY_VERSION:
                skipped[name] = f"its summary has version {summary['summary_version']}, not {SUMMARY_VERSION}"
                continue
            link = quote(os.fsencode(f"./{name}/report.html")) if (folder / "report.html").exists() else ""
            results.append(_Result(name, link, str(summary["raw"]["status"]), *_columns(summary)))
        except FileNotFoundError:
            skipped[name] = "it failed or has not finished"
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            skipped[name] = "its summary.json is damaged or not from gaugediff"
    return results, skipped


def _columns(summary: dict[str, Any]) -> tuple[dict[str, Any], dict[str, float | None]]:
    raw, cost = summary["raw"], summary["cost"]["samples"]
    scores = [abs(row["z"]) for row in raw["observables"].values() if row["z"] is not None]
    numbers = {
        "worst_bias": raw["worst_bias"],
        "worst_z": max(scores, default=None),
        "staples": cost["staples"],
        "seconds": cost["seconds"],
        "samples": raw["samples"],
        "effective_fraction": (raw["weights"] or {}).get("effective_fraction"),
        "finished_worst_bias": (summary["finished"] or {}).get("worst_bias"),
    }
    for name, row in raw["observables"].items():
        numbers |= {f"{key}_{name}": row[key] for key in ("mean", "error", "bias", "z", "spread_ratio")}
    settings = flatten(summary["config"]) | summary["theory"]
    settings["lattice"] = "x".join(map(str, settings["lattice"]))
    return settings, {key: None if value is None else float(value) for key, value in numbers.items()}


def _rank(result: _Result) -> tuple[bool, float]:
    bias = result.numbers["worst_bias"]
    return result.status == "untrusted", math.inf if bias is None else bias


def _setting(value: Any) -> str:
    return MISSING if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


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


def _figure(results: list[_Result]) -> Figure | None:
    figure, axes = panels(["", ""], "", width=5.0)
    for panel, unit in zip(axes, ("staples", "seconds"), strict=True):
        for place, result in enumerate(results, 1):
            cost, bias = result.numbers[unit], result.numbers["worst_bias"]
            if cost and bias and result.status != "untrusted":
                panel.loglog(cost, bias, "o", color=BLUE)
                panel.annotate(str(place), (cost, bias), xytext=(5, 3), textcoords="offset points")
        for axis in (panel.xaxis, panel.yaxis) if panel.lines else ():
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        panel.set(xlabel=f"{_HEADINGS[unit]} per sample", ylabel="worst bias / sigma")
    return figure if any(panel.lines for panel in axes) else None

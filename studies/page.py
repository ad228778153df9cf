"""Renders the records into docs/results.md, the README's headlines and the cards of `gaugediff models`.

The template is page.md. It holds no measured number, and draws no conclusion that it does not compute:

    {% call(rows) figure("study/part") %} ... {% endcall %}     prose and tables, and then their origin
    {% call(rows) headline("Title", "anchor", "study/part") %}  one sentence, which the README repeats

Each takes any number of records, and is left out until all of them exist.
"""

import json
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import jinja2

from gaugediff.analysis.tables import listed, plus_minus
from gaugediff.experiment.commands import models
from studies import refinement_figures
from studies.markdown import cell, digits, floats
from studies.records import RESULTS, ROOT
from studies.rows import LOOPS

PAGE, README = ROOT / "docs/results.md", ROOT / "README.md"
PICTURES = {"reproduce/shipped_models": "shipped_forward_against_reverse.png"}
"""Those that a part draws for the page."""
_HEADLINES = """## Results

A bias is in **sigma**, an observable's standard deviation over configurations. A cost is in **staple sums**,
of which an HMC trajectory takes 15. [The results](docs/results.md) give each figure with its method.

{}
"""


def _span(values: list[float], count: int = 2) -> str:
    return " to ".join(dict.fromkeys(digits(x, count) for x in (min(values), max(values))))


def _pm(pair: list[float]) -> str:
    """With no more decimals than a large error leaves."""
    value, error = floats(pair)
    if not error >= 1:
        return plus_minus(value, error)
    decimals = -math.floor(math.log10(error / 3))
    return " ± ".join(f"{round(x, decimals) + 0:.{max(decimals, 0)}f}" for x in (value, error))


def _largest(row: dict[str, Any], names: tuple[str, ...] = LOOPS) -> list[float]:
    """The size of the largest of these biases, and its error."""
    return max([abs(bias), error] for bias, error in (floats(row[name]) for name in names))


def _short(theory: str) -> str:
    """4x4x4x4 as 4^4."""
    return re.sub(r"\b(\d+)x\1x\1x\1\b", r"\1^4", theory)


def _origins(origins: list[dict[str, str]]) -> str:
    """Parts of one study are named together, and many of them not at all."""
    scripts: dict[str, dict[str, None]] = defaultdict(dict)
    for made in origins:
        script, _, part = made["command"].replace(" --record", "").partition(" --only ")
        scripts[script] |= dict.fromkeys(part.split(" "))
    commands = [
        f"`{script} --only {' '.join(parts)}`" if len(parts) < 6 and all(parts) else f"`{script}`"
        for script, parts in scripts.items()
    ]
    commits, cpus = (list(dict.fromkeys(made[key] for made in origins)) for key in ("commit", "cpu"))
    return f"{listed(commands)} at commit{'s' * (len(commits) > 1)} {listed(commits)}, on {listed(cpus)}"


_FILTERS: dict[str, Callable[..., Any]] = {
    "digits": digits,
    "span": _span,
    "cell": cell,
    "short": _short,
    "largest": _largest,
    "mean_size": lambda row, *names: sum(abs(row[name][0]) for name in names) / len(names),
    "runs_of": lambda rows, *keys: [list(run) for _, run in groupby(rows, itemgetter(*keys))],
    "prefixed": lambda names, prefix: [prefix + name for name in names],
    "stdev": statistics.stdev,
    "pm": _pm,
    "by": lambda rows, key: {row[key]: row for row in rows},
    "worst_bias": models.worst_bias,
    "loops": lambda card: {name: [x["bias"], x["error"]] for name, x in card["biases"].items()},
    "holds": lambda is_true: "Holds" if is_true else "**Does not hold**",
}


class Page:
    def __init__(self, folder: Path = RESULTS) -> None:
        self.folder = folder
        self.needed: set[str] = set()
        self.headlines: list[str] = []
        recorded = {
            path.stem: self._read(f"shipped/{path.stem}") for path in sorted(folder.glob("shipped/*.json"))
        }
        self.cards = models.read_records() | {name: x["found"]["card"] for name, x in recorded.items()}
        environment = jinja2.Environment(
            undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters |= _FILTERS | {"found": self._found}
        environment.globals |= {"found": self._found, "refinement": refinement_figures}
        template = environment.from_string(Path(__file__).with_suffix(".md").read_text("utf-8"))
        text = template.render(figure=self._figure, headline=self._headline, cards=self.cards)
        self.text = re.sub(r"\n{3,}", "\n\n", text).rstrip() + "\n"

    def _read(self, name: str) -> Any:
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def _found(self, name: str) -> Any:
        return self._read(name)["found"]

    def _records(self, names: tuple[str, ...]) -> list[Any]:
        """All of them, or none."""
        self.needed |= set(names)
        found = [self._read(name) for name in names]
        return found if all(found) else []

    def _figure(self, *names: str, caller: Any) -> str:
        if not (found := self._records(names)):
            return "*A figure is not recorded yet.*\n"
        body = caller(*(record["found"] for record in found[: len(caller.arguments)]))
        return f"{body}\n*From {_origins([record['origin'] for record in found])}.*\n"

    def _headline(self, title: str, anchor: str, *names: str, caller: Any) -> str:
        if not (found := self._records(names)):
            return ""
        words = caller(*(record["found"] for record in found[: len(caller.arguments)])).split()
        self.headlines.append(f"- **[{title}](#{anchor}).** {' '.join(words)}\n")
        return self.headlines[-1]


def files(folder: Path = RESULTS) -> dict[Path, str]:
    """What each file that depends on the records should hold."""
    page = Page(folder)
    before, found, rest = README.read_text("utf-8").partition("## Results\n")
    if not found:
        raise ValueError('the README has no heading "## Results"')
    headlines = "".join(page.headlines).replace("](#", "](docs/results.md#")
    readme = before + _HEADLINES.format(headlines) + rest[rest.index("\n## ") + 1 :]
    return {PAGE: page.text, README: readme, models.RECORDS: json.dumps(page.cards, indent=2) + "\n"}

"""`gaugediff models`: what is shipped, from the records of `scripts/shipped`. It loads no model."""

import json
import sys
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gaugediff.analysis.tables import TEXT_WIDTH, plus_minus, text_table

RECORDS = Path(__file__).parents[2] / "models/models.json"
Record = Mapping[str, Any]

_NOTE = (
    "The cost is that of one sample. The worst bias is the largest among the measured observables, in sigma "
    "(the observable's standard deviation over configurations) and with its standard error. A * marks "
    "samples in which no bias was significant. `gaugediff sample checkpoint=<model>` samples from a model, "
    "and `gaugediff train experiment=<model>` trains it again."
)


def read_records() -> dict[str, Record]:
    return json.loads(RECORDS.read_bytes())


def worst_bias(record: Record, among: Iterable[str] | None = None) -> str:
    """`0.09 ± 0.02 in 2x1`. That of all observables has a star if the verdict found no bias."""
    rows = record["biases"]
    name = max(rows if among is None else among, key=lambda key: abs(rows[key]["bias"]))
    star = " *" if among is None and record["status"] == "consistent" else ""
    return f"{plus_minus(abs(rows[name]['bias']), rows[name]['error'])} in {name}{star}"


def list_models() -> None:
    rows = [["model", "theory", "network", "sampler", "corrector", "worst bias / sigma", "staple sums"]]
    for name, record in read_records().items():
        parts = [record[key] for key in ("theory", "network", "sampler", "corrector")]
        rows.append([name, *parts, worst_bias(record), f"{record['staples']:.0f}"])
    print(text_table(rows), flush=True)
    print(f"\n{textwrap.fill(_NOTE, TEXT_WIDTH)}", file=sys.stderr)  # a pipe gets the table alone

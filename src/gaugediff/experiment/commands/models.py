"""`gaugediff models`: what is shipped, from the records of `scripts/shipped`. It loads no model."""

import json
import textwrap
from collections.abc import Mapping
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


def worst_bias(record: Record) -> str:
    """`0.09 ± 0.02 in 2x1`, and a star if the verdict found no bias."""
    name, row = max(record["biases"].items(), key=lambda item: abs(item[1]["bias"]))
    return f"{plus_minus(abs(row['bias']), row['error'])} in {name}" + " *" * (record["status"] == "consistent")


def list_models() -> None:
    rows = [["model", "theory", "network", "sampler", "corrector", "staple sums", "worst bias / sigma"]]
    for name, record in read_records().items():
        parts = [record[key] for key in ("theory", "network", "sampler", "corrector")]
        rows.append([name, *parts, f"{record['staples']:.0f}", worst_bias(record)])
    print(text_table(rows), textwrap.fill(_NOTE, TEXT_WIDTH), sep="\n\n")

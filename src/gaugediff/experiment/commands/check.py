"""`gaugediff check`."""

import torch

from gaugediff.analysis.agreement import BATCH, THEORY, Agreement, agreements
from gaugediff.analysis.tables import number, text_table
from gaugediff.experiment.commands.hardware import make_backend
from gaugediff.experiment.console import progress
from gaugediff.problems import Diverged


def _row(found: Agreement) -> list[str]:
    form, unit = (".1f", " errors") if found.random else (".0e", "")
    times = (number(1e3 * seconds, ".1f") for seconds in (found.seconds, found.reference_seconds))
    sizes = (format(size, form) + unit for size in (found.difference, found.limit))
    return [found.operation, *sizes, *times, "ok" if found.holds else "FAILED"]


def check(device: str, backend: str, dtype: str) -> None:
    chosen = make_backend(backend, device, dtype)
    name = "the CPU" if device == "cpu" else f"{device} ({torch.cuda.get_device_name(device)})"
    print(f"Checking {name} in {dtype}: {chosen.resolve(THEORY.group)} backend, torch {torch.__version__}")
    found = list(progress("checking", unit=" operations", iterable=agreements(chosen), delay=2))
    headings = ["operation", "difference", "limit", "ms here", "ms on the CPU in double precision", ""]
    print(text_table([headings, *map(_row, found)]))
    print(
        f"Differences are relative, on {BATCH} configurations of {THEORY}.\n"
        "Random operations are compared with exact values in two dimensions, in standard errors."
    )
    if failed := [agreement.operation for agreement in found if not agreement.holds]:
        raise Diverged(f"do not trust results from {name}, which fails: {', '.join(failed)}")
    print("All operations agree.")

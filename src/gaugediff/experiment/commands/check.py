"""`gaugediff check`."""

from dataclasses import replace

import torch

from gaugediff.analysis.agreement import BATCH, THEORY, Agreement, agreements, failures
from gaugediff.analysis.tables import number, text_table
from gaugediff.experiment.commands.hardware import make_backend
from gaugediff.experiment.console import progress
from gaugediff.fields import selftest
from gaugediff.fields.backend import Backend
from gaugediff.problems import Diverged


def _row(found: Agreement) -> list[str]:
    form, unit = (".1f", " errors") if found.random else (".0e", "")
    times = (number(1e3 * seconds, ".1f") for seconds in (found.seconds, found.reference_seconds))
    sizes = (format(size, form) + unit for size in (found.difference, found.limit))
    return [found.operation, *sizes, *times, "ok" if found.holds else "FAILED"]


def _backends(chosen: Backend) -> list[Backend]:
    """On a GPU, `auto` is both. Torch comes first, since a faulty kernel can spoil the process for it."""
    if chosen.name != "auto" or chosen.device == "cpu" or chosen.dtype != torch.complex64:
        return [replace(chosen, name=chosen.resolve(THEORY.group))]
    if reason := selftest.missing():
        print(f"The tuned kernels are left out, since {reason}.")
    return [replace(chosen, name=name) for name in ("torch", "numba")[: 1 if reason else 2]]


def _failed(backend: Backend) -> str:
    """Prints the table of one backend."""
    found = list(progress("checking", unit=" operations", iterable=agreements(backend), delay=2))
    headings = ["operation", "difference", "limit", "ms here", "ms on the CPU in double precision", ""]
    print(text_table([headings, *map(_row, found)]))
    if backend.name == "numba" and backend.device != "cpu":
        selftest.remember(backend.gpu, failures(found) and f"wrong results for: {failures(found)}")
    return failures(found)


def check(device: str, backend: str, dtype: str) -> None:
    chosen, faults = make_backend(backend, device, dtype), []
    name = "the CPU" if device == "cpu" else f"{device} ({torch.cuda.get_device_name(device)})"
    for each in _backends(chosen):
        print(f"Checking {name} in {dtype}: {each.name} backend, torch {torch.__version__}", flush=True)
        if failed := _failed(each):
            faults.append(f"backend={each.name} on {name}, which fails: {failed}")
    print(
        f"Differences are relative, and unless stated on {BATCH} configurations of {THEORY}.\n"
        "Random operations are compared with exact values in two dimensions, in standard errors."
    )
    if faults:
        raise Diverged(f"do not trust results from {'; nor from '.join(faults)}")
    print("All operations agree.")

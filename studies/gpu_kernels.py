"""Counts what each GPU kernel needs for SU(3) in four dimensions, with `ptxas` and the emulation.

Registers, spills and local memory are those of one thread. The bytes loaded and stored are for each link of
4^4, or for each that a sweep updates. Warps are those of a launch, for 32 configurations of 4^4 and for one
of 16^4. A row has the most of all versions of its kernel, with networks of up to four channels.
"""

import re
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from numba import types

from gaugediff.fields.backend import Backend
from gaugediff.fields.lanes.compiler import building, machine, ptx
from gaugediff.fields.lanes.compiler.tracing import WARP
from gaugediff.fields.lanes.compiler.warps import Program
from gaugediff.physics.theory import Theory
from studies.gpu_jobs import Jobs
from studies.jobs import run_study
from studies.rows import Row

ARCHITECTURES = "sm_80", "sm_90"
_MOVED = np.zeros(2, np.int64)
_ACCESS = re.compile(
    r"^  (?:%\S+ = )?(load|store) (?:<1 x )?(float|double)\b.*?, ptr (%[^\s,]+).*$", re.MULTILINE
)
_COUNTER = """
define internal void @count(ptr %at, i64 %bytes, i64 %total) noinline {
  %here = alloca i8
  %stack = ptrtoint ptr %here to i64
  %address = ptrtoint ptr %at to i64
  %above = sub i64 %address, %stack
  %is_own = icmp ult i64 %above, 1048576
  %counted = select i1 %is_own, i64 0, i64 %bytes
  %sum = inttoptr i64 %total to ptr
  %before = load i64, ptr %sum
  %after = add i64 %before, %counted
  store i64 %after, ptr %sum
  ret void
}
"""


class Assembled(NamedTuple):
    registers: int
    spills: int
    local: int


@cache
def assembled(program: Program, architecture: str) -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(program.ptx)
        command = ["ptxas", "-v", f"-arch={architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"ptxas refuses {program.name}: {done.stderr}")
    figures = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
    return Assembled(*(max(map(int, re.findall(figure, done.stderr))) for figure in figures))


def title(program: Program) -> str:
    return f"{program.body.__module__.partition('kernels.')[2]}.{program.body.__name__}"


def row_of(program: Program) -> str:
    counts = [kind.literal_value for kind, _ in program.parameters if isinstance(kind, types.IntegerLiteral)]
    shape = f", {counts[2]} to {counts[0]} channels" + ", residual" * (counts[1] == 5) if counts else ""
    has_paths = program.body.__name__ == "subgroup_sweep" and not any(program.parameters[6].empty)
    return title(program) + shape + ", with rectangles" * has_paths


@contextmanager
def launches(runs: Callable[[Program], bool] = lambda _: True) -> Iterator[list[tuple[Program, int]]]:
    """Those of the emulation, each with its warps. A kernel is left out unless it `runs`."""
    found, emulate = list[tuple[Program, int]](), Program.emulate

    def noting(program: Program, words: np.ndarray, blocks: int) -> None:
        found.append((program, -(-int(words[0]) * program.lanes // WARP)))
        if runs(program):
            emulate(program, words, blocks)

    with patch.object(Program, "emulate", noting):
        yield found


@cache
def _counting(program: Program) -> int:
    """As `Program.on_host`, but each access outside the thread's stack is added to `_MOVED`."""

    def counted(access: re.Match[str]) -> str:
        size, total = 4 if access[2] == "float" else 8, _MOVED.ctypes.data + 8 * (access[1] == "store")
        return f"{access[0]}\n  call void @count(ptr {access[3]}, i64 {size}, i64 {total})"

    code, name = _ACCESS.sub(counted, program.thread_code().decode()) + _COUNTER, f"counting_{program.name}"
    with building.in_llvm():
        return machine.load(ptx.host_code(code.encode(), program.parameters, name), name)


def _traffic(jobs: Jobs) -> dict[str, np.ndarray]:
    found, emulate = defaultdict[str, np.ndarray](lambda: np.zeros(2)), Program.emulate

    def measuring(program: Program, words: np.ndarray, blocks: int) -> None:
        _MOVED[:] = 0
        emulate(program, words, blocks)
        links = words[0] * WARP if "sweeps" in title(program) else jobs.batch * jobs.theory.lattice.links
        found[row_of(program)] = np.maximum(found[row_of(program)], _MOVED / links)

    with patch.multiple(Program, emulate=measuring, on_host=property(_counting)):
        for name in Jobs.names():
            jobs(name)
    return found


def dry_run(lattice: str, batch: int, names: Sequence[str], width: int = 4) -> list[tuple[Program, int]]:
    """Only the kernel that ends the solver runs."""
    jobs = Jobs(Backend("emulated"), Theory("su3", lattice, 6.0), batch, width)
    with launches(lambda program: program.body.__name__ in ("_add_up", "_coefficient")) as found:
        for name in names:
            jobs(name)
    return found


def resources(_: object) -> list[Row]:
    if not shutil.which("ptxas"):
        raise SystemExit("error: this needs ptxas, from NVIDIA's CUDA toolkit")
    release = re.findall(r"release ([\d.]+)", subprocess.check_output(["ptxas", "--version"], text=True))[0]
    small, large = (dry_run(*case, Jobs.names()) for case in (("4x4x4x4", 32), ("16x16x16x16", 1)))
    with patch("gaugediff.fields.lanes.kernels.warps.solving.FEW_SITES", 0):  # as on larger lattices
        traffic = _traffic(jobs := Jobs(Backend("emulated"), Theory("su3", "4x4x4x4", 6.0), 32))
    with patch.object(Jobs, "names", lambda: ["hopping", "solver"]):
        traffic = _traffic(jobs) | traffic
    programs, rows = {program for program, _ in small + large}, []
    for name in sorted(set(map(row_of, programs))):
        own = {program for program in programs if row_of(program) == name}
        first, second = (np.max([assembled(program, kind) for program in own], 0) for kind in ARCHITECTURES)
        row = {"kernel": name, "registers_sm_80": first[0], "registers_sm_90": second[0]}
        sizes = *np.maximum(first, second)[1:], *map(round, traffic[name])
        row |= dict(zip(("spilled_bytes", "local_bytes", "loaded_bytes", "stored_bytes"), sizes, strict=True))
        for label, case in {"small": small, "large": large}.items():
            warps = [n for program, n in case if program in own]
            row |= {
                f"fewest_warps_{label}": min(warps, default=None),
                f"most_warps_{label}": max(warps, default=None),
            }
        rows.append(row | {"cuda": release})
    return rows


if __name__ == "__main__":
    run_study("gpu-kernels", __doc__, [resources], seed=0)

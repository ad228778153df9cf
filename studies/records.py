"""Raw results, as small JSON files that state the command, the commit and the CPU that made them."""

import json
import platform
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import torch

from gaugediff.analysis.tables import plain
from gaugediff.storage.atomic import write_text

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "studies/results"
_CODE = "src", "conf", "examples", "studies/*.py", ":!src/gaugediff/models/models.json"
"""All that decides a result. The rest may change while a study runs."""
_DIGITS = 6


def _cpu() -> str:
    """Virtual machines hide the product's name, but not its family."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    known = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    family = f"family {known['cpu family']}, model {known['model']}, " if "cpu family" in known else ""
    name = known.get("model name", platform.machine())
    return f"{name} ({family}{torch.backends.cpu.get_cpu_capability()})"


def git(*words: str, folder: Path | None = None) -> str:
    """Its output, which is empty if there is no git or no repository."""
    command = ["git", "--no-optional-locks", *words]
    try:
        return subprocess.run(command, cwd=folder or ROOT, capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""


def commit() -> str:
    is_changed = git("status", "--porcelain", "--", *_CODE)
    return (git("rev-parse", "--short=7", "HEAD") or "unknown") + " with changes" * bool(is_changed)


def is_on_main(name: str) -> bool:
    """Whether that commit is main or one of its ancestors. One `with changes` is not."""
    return bool(git("branch", "--list", "main", "--contains", name))


@cache
def origin() -> dict[str, str]:
    """As at the first call: later edits do not reach the code that this process has loaded."""
    words = re.sub(r" --(out|code)[ =]\S+", "", shlex.join(sys.argv)).split()  # those name a user's folders
    command = " ".join([f"scripts/{Path(sys.argv[0]).stem}", *words[1:]])
    return {"command": command, "commit": commit(), "cpu": _cpu()}


def write(path: Path, made: Mapping[str, str], found: Any) -> Any:
    """Returns what was `found` as the file has it."""
    found = json.loads(json.dumps(plain(found)), parse_float=lambda x: float(f"{float(x):.{_DIGITS}g}"))
    write_text(path, json.dumps({"origin": made, "found": found}, separators=(",", ":")) + "\n")
    return found


def recorded(path: Path, measure: Callable[[], Any]) -> Any:
    """What that file has found. If it is missing, it is measured and written first."""
    return json.loads(path.read_text())["found"] if path.exists() else write(path, origin(), measure())

"""Raw results, as small JSON files that state the command, the commit and the CPU that made them."""

import json
import platform
import re
import shlex
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch

from gaugediff.analysis.tables import plain
from gaugediff.storage.atomic import write_text

RESULTS = Path(__file__).parent / "results"
_DIGITS = 6


def _cpu() -> str:
    """Virtual machines hide the product's name, but not its family."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    known = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    family = f"family {known['cpu family']}, model {known['model']}, " if "cpu family" in known else ""
    return (
        f"{known.get('model name', platform.machine())} ({family}{torch.backends.cpu.get_cpu_capability()})"
    )


def _git(*words: str) -> str:
    return subprocess.run(["git", *words], cwd=RESULTS.parent, capture_output=True, text=True).stdout.strip()


@cache
def origin() -> dict[str, str]:
    is_changed = _git("status", "--porcelain", "-uno", "--", "..", ":!results")
    words = re.sub(r" --(out|code)[ =]\S+", "", shlex.join(sys.argv)).split()[
        1:
    ]  # those name a user's folders
    return {
        "command": " ".join([f"scripts/{Path(sys.argv[0]).stem}", *words]),
        "commit": (_git("rev-parse", "--short=7", "HEAD") or "unknown") + " with changes" * bool(is_changed),
        "cpu": _cpu(),
    }


def recorded(path: Path, measure: Callable[[], Any]) -> Any:
    """What that file has found. If it is missing, it is measured and written first."""
    if not path.exists():
        made = origin()
        found = json.loads(
            json.dumps(plain(measure())), parse_float=lambda x: float(f"{float(x):.{_DIGITS}g}")
        )
        write_text(path, json.dumps({"origin": made, "found": found}, separators=(",", ":")) + "\n")
    return json.loads(path.read_text())["found"]

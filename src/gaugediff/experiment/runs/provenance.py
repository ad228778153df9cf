"""What made a result: versions, command, git commit, and the files that were read."""

import hashlib
import platform
import shlex
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gaugediff._version import __version__

_PACKAGE = Path(__file__).parents[2]
_PACKAGES = ("torch", "numba", "numpy", "lightning", "hydra-core")


def _git(folder: Path) -> dict[str, Any] | None:
    def ask(*words: str) -> str:
        command = ["git", "--no-optional-locks", *words]
        return subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=20).stdout.decode(
            "latin-1"
        )

    try:
        return {
            "commit": ask("rev-parse", "HEAD").strip(),
            "modified": bool(ask("status", "--porcelain", "-uno")),
        }
    except (OSError, subprocess.SubprocessError):
        return None


def code_hash(*folders: Path, suffixes: Sequence[str] = (".py",)) -> str:
    digest = hashlib.sha256()
    for path in sorted(path for folder in folders for path in folder.rglob("*") if path.suffix in suffixes):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def source_hash(*packages: str) -> str:
    """Of gaugediff's own code, or of some of its packages. It can change without a commit or a version."""
    return code_hash(*(_PACKAGE / name for name in packages or ["."]))


def provenance(command: Sequence[str] = ()) -> dict[str, Any]:
    """`git` is the repository of the working folder, and `gaugediff_git` our checkout, if there is one."""
    return {
        "time": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        "command": shlex.join(command or sys.argv),
        "folder": str(Path.cwd()),
        "versions": {"python": platform.python_version(), "gaugediff": __version__}
        | {name: version(name) for name in _PACKAGES},
        "git": _git(Path.cwd()),
        "gaugediff_git": _git(_PACKAGE) if _PACKAGE.parent.name == "src" else None,
        "source": source_hash(),
    }


def first_change(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    """In words, how two records of a job's input files differ."""
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            return (
                f"{name} was {'added' if name not in before else 'removed' if name not in now else 'changed'}"
            )
    return None

"""Whether `backend=auto` may run the tuned kernels on a GPU. They must first agree with torch there.

The test runs in another process, because an illegal address spoils a process's use of the GPU for good.
"""

import contextlib
import logging
import os
import re
import signal
import subprocess
import sys
import warnings
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch

from gaugediff.fields.signals import signals_held

_COMMAND = [sys.executable, "-P", "-m", "gaugediff.analysis.agreement"]
_PATIENCE = 1200  # seconds
_PASSING = re.compile(r"out.of.memory|busy or unavailable|DEVICE_UNAVAILABLE", re.IGNORECASE)
_STOPPED = (-signal.SIGINT, -signal.SIGTERM, -signal.SIGKILL)


class _Undecided(Exception):
    """The test failed for a reason that may pass, so it is not remembered."""


@cache
def missing() -> str:
    """What keeps the kernels from being started at all, or nothing."""
    try:
        version("cuda-bindings")
    except PackageNotFoundError:
        return "the package cuda-bindings is missing: install it, or gaugediff[gpu]"
    with signals_held():
        from gaugediff.fields.lanes.compiler import driver
    try:
        driver.version()
    except Exception as error:  # the bindings' own kinds change from version to version
        return f"cuda-bindings cannot reach NVIDIA's driver ({error})"
    return ""


def _record(index: int) -> str:
    """The name of the result in the kernels' cache, whose folder already depends on the compiler."""
    from gaugediff.fields.lanes.compiler import cache, driver

    facts = [torch.cuda.get_device_name(index), torch.cuda.get_device_capability(index), driver.version()]
    with contextlib.suppress(OSError):
        facts.append(Path("/proc/driver/nvidia/version").read_text())  # the call tells only its CUDA version
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    facts += [version("cuda-bindings"), torch.__version__, *sources]
    return f"selftest.{cache.digest(repr(facts).encode())}"


def _test(index: int) -> bytes:
    """Why it failed, or nothing."""
    logging.getLogger(__name__).warning(
        f"Testing the tuned kernels on cuda:{index}, once. This takes minutes."
    )
    options = {"env": os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, "stdin": subprocess.DEVNULL}
    try:
        done = subprocess.run([*_COMMAND, f"cuda:{index}"], capture_output=True, timeout=_PATIENCE, **options)  # type: ignore[call-overload]
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _Undecided(error) from None
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    errors = [line for line in lines if re.match(r"[\w.]*(Error|Exception):", line)]
    reason = (
        (errors or lines)[-1] if lines and done.returncode > 0 else f"it ended with status {done.returncode}"
    )
    if done.returncode in _STOPPED or (done.returncode and _PASSING.search(reason)):
        raise _Undecided(reason)
    return reason.encode() if done.returncode else b""


def _failure(index: int) -> str:
    from gaugediff.fields.lanes.compiler.cache import stored

    try:
        reason = stored(_record(index), partial(_test, index)).decode()
    except _Undecided as error:
        reason = str(error)
    return reason and f"their self-test failed ({reason}). `gaugediff check device=cuda:{index}` repeats it"


@cache
def trusted(index: int) -> bool:
    """On that GPU. If not, it warns, once."""
    if reason := missing() or _failure(index):
        warnings.warn(
            f"cuda:{index} runs on backend=torch, without the tuned kernels: {reason}", stacklevel=2
        )
    return not reason


def remember(index: int, failure: str) -> None:
    """Replaces the result by that of the same test in this process."""
    from gaugediff.fields.lanes.compiler.cache import overwrite

    overwrite(_record(index), failure.encode())
    trusted.cache_clear()

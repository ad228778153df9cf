"""What the user sees while a command runs, and how it stops."""

import errno
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from gaugediff.problems import InputError


class Diverged(ArithmeticError):
    """Training or sampling gave numbers that are not finite."""


class Terminated(SystemExit):
    """A signal to stop, with the exit status that shells and schedulers expect of it."""

    def __init__(self, number: int = signal.SIGTERM) -> None:
        super().__init__(128 + number)


EXPECTED = (InputError, Diverged, OSError, MemoryError)
"""Failures that get one line and no traceback."""


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        where = f" at {error.filename}" if error.filename else ""
        return f"the disk is full{where}; what was saved is intact, so free some space and resume"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__


def say(text: str) -> None:
    """A line on standard error that does not tear the progress bars."""
    tqdm.write(text, file=sys.stderr)


def progress(label: str, total: int | None = None, unit: str = "it", **options: Any) -> tqdm:
    """A bar on standard error. In a log file it is redrawn rarely."""
    live = sys.stderr.isatty()
    return tqdm(
        desc=label, total=total, unit=unit, dynamic_ncols=live, mininterval=0.2 if live else 30, **options
    )


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning as one line."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"warning: {describe(message) if isinstance(message, Warning) else message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into `Terminated`, so that files are closed and dashboards flushed on the way out."""

    def stop(*_: Any) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)

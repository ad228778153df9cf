"""Diffusion-model sampling of SU(N) lattice gauge fields."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gaugediff.problems import InputError
from gaugediff.registry import register

if TYPE_CHECKING:
    from gaugediff.experiment.checkpoint import load
    from gaugediff.montecarlo.hmc import hmc
    from gaugediff.storage.files import open_source, read, write

__all__ = ["InputError", "hmc", "load", "open_source", "read", "register", "write"]

# Imported on first use, so that `gaugediff --help` does not wait for torch.
_HOMES = {
    "hmc": "montecarlo.hmc",
    "load": "experiment.checkpoint",
    "open_source": "storage.files",
    "read": "storage.files",
    "write": "storage.files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gaugediff' has no attribute '{name}'")
    return getattr(import_module(f"gaugediff.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""Diffusion-model sampling of lattice gauge fields."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gaugediff import builtin
from gaugediff._version import __version__ as __version__
from gaugediff.problems import InputError
from gaugediff.registry import load_with, register

if TYPE_CHECKING:
    from gaugediff import cascade, nn
    from gaugediff.analysis.finish.evolving import evolve
    from gaugediff.analysis.judging import judge
    from gaugediff.analysis.tensors import flow, measure, smear
    from gaugediff.diffusion.symmetry import equivariance
    from gaugediff.montecarlo.generation import generate
    from gaugediff.montecarlo.hmc import hmc
    from gaugediff.physics.theory import Theory
    from gaugediff.storage.checkpoint import load
    from gaugediff.storage.files import open_source, read, write

if os.name != "posix":
    raise ImportError("gaugediff needs Linux or macOS: on Windows, use WSL")

load_with(builtin.load)

__all__ = [
    "InputError",
    "Theory",
    "cascade",
    "equivariance",
    "evolve",
    "flow",
    "generate",
    "hmc",
    "judge",
    "load",
    "measure",
    "nn",
    "open_source",
    "read",
    "register",
    "smear",
    "write",
]

# Imported on first use, so that `gaugediff --help` does not wait for torch.
_HOMES = {
    "Theory": "physics.theory",
    "equivariance": "diffusion.symmetry",
    "evolve": "analysis.finish.evolving",
    "flow": "analysis.tensors",
    "generate": "montecarlo.generation",
    "hmc": "montecarlo.hmc",
    "judge": "analysis.judging",
    "load": "storage.checkpoint",
    "measure": "analysis.tensors",
    "open_source": "storage.files",
    "read": "storage.files",
    "smear": "analysis.tensors",
    "write": "storage.files",
}


def __getattr__(name: str) -> Any:
    if name in ("cascade", "nn"):
        return import_module(f"gaugediff.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gaugediff' has no attribute '{name}'")
    return getattr(import_module(f"gaugediff.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""From settings to the objects that they name. Everything here is quick, so faults show before any work."""

import importlib
import importlib.util
import re
import sys
from pathlib import Path
from typing import Any

import torch

from gaugediff.experiment.schema import Common, Evaluation, Generate, Train
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, unknown
from gaugediff.registry import build

_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def absolute(path: str) -> str:
    """A path that still holds when a run is resumed from another folder."""
    return str(Path(path).expanduser().absolute())


def ensemble_path(out: str) -> str:
    if Path(out).suffix.lower() in (".nersc", ".ildg", ".lime", ".npy", ".pt"):
        raise InputError(f"out={out} would be an HDF5 file: name it .h5, and then use gaugediff convert")
    return absolute(out)


def load_plugins(settings: Common) -> None:
    """Import the user's modules and files, which register their parts."""
    names = settings.plugins if isinstance(settings.plugins, list) else [settings.plugins]
    settings.plugins = [absolute(name) if name.endswith(".py") else name for name in map(str, names)]
    for name in settings.plugins:
        if name.endswith(".py"):
            _import_file(Path(name))
            continue
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            raise InputError(f"plugin {name}: {error}; give an installed module or a .py file") from None


def _import_file(path: Path) -> None:
    name = f"gaugediff_plugin_{path.stem}"
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"plugin {path}: no such file")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise


def make_backend(name: str, device: str, dtype: str) -> Backend:
    if dtype not in _DTYPES:
        raise unknown("dtype", dtype, _DTYPES)
    if not re.fullmatch(r"cpu|cuda(:\d+)?", device):
        raise unknown("device", device, ("cpu", "cuda"))
    if device != "cpu" and not torch.cuda.is_available():
        raise InputError("this PyTorch sees no CUDA device: use trainer=cpu or device=cpu")
    return Backend(name, device, _DTYPES[dtype])


def backend_of(settings: Common) -> Backend:
    return make_backend(settings.backend, settings.device, settings.dtype)


def theory_of(settings: Train | Generate) -> Theory:
    """The theory, whose spelling in `settings` becomes the canonical one."""
    group = SU.parse(settings.group)
    if settings.dimension == 0:
        if settings.lattice is not None:
            raise InputError(
                f"dimension=0 is the matrix model, which has no lattice: drop {settings.lattice}"
            )
        lattice = MATRIX
    else:
        lattice = Lattice.parse(settings.lattice)
        if lattice.dimension != settings.dimension:
            raise InputError(
                f"lattice {lattice} does not match dimension={settings.dimension}: "
                "give one extent for each dimension, as in dimension=4 lattice=4x4x4x8"
            )
        settings.lattice = str(lattice)
    settings.group = group.name
    return Theory(group, lattice, settings.beta)


def sampler_of(settings: Evaluation) -> Any:
    corrector = build("corrector", settings.corrector)
    return build("sampler", settings.sampler, corrector=corrector)

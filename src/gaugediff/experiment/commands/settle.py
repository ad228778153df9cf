"""Settings in their canonical form, with all that a checkpoint or the data decide. It is all quick."""

import re
from pathlib import Path
from typing import Any

import torch

from gaugediff.diffusion.drawing import chosen_parts
from gaugediff.diffusion.model import default_network
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.experiment.config.layers import leaves
from gaugediff.experiment.config.schema import Common, Evaluation, Generate, Sample, Train, Unset
from gaugediff.experiment.runs.memory import window_if_needed
from gaugediff.experiment.runs.plugins import file_hash, load_plugins, plugins_for, targets, trusted_target
from gaugediff.experiment.runs.userdata import open_files, stamps
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.fields.windows import Window
from gaugediff.networks.couplings import require_betas
from gaugediff.physics.actions import UNKNOWN, WILSON, canonical_action
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, unknown, whole_number
from gaugediff.registry import Part, canonical, truth
from gaugediff.storage.checkpoint import Checkpoint, locate
from gaugediff.storage.collection import Collection
from gaugediff.storage.formats import list_files

PLAIN_THEORY = {"action": WILSON, "fermions": {"name": "none"}}
"""What a stored theory or config means by leaving these out."""
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


def absolute(path: str) -> str:
    """A path that still holds when a run is resumed from another folder."""
    return str(Path(path).expanduser().absolute())


def _ensemble_path(out: str) -> str:
    if Path(out).suffix.lower() in (".nersc", ".ildg", ".lime", ".npy", ".pt"):
        raise InputError(f"out={out} would be an HDF5 file: name it .h5, and then use gaugediff convert")
    return absolute(out)


def _checkpoint_path(name: str) -> str:
    """A shipped model keeps its name."""
    path = locate(name)
    return name if path.stem == name and not Path(name).exists() else absolute(str(path))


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
    settings.action = canonical_action(settings.action)
    if settings.action == UNKNOWN and not (isinstance(settings, Train) and settings.data.path):
        raise InputError("Monte Carlo needs an action: action=unknown is for training on data.path")
    if settings.beta is None and settings.action != UNKNOWN:
        raise Unset("beta")
    if settings.group is None:
        raise Unset("group")
    if settings.dimension == 0 and settings.lattice is not None:
        raise InputError(f"dimension=0 is the matrix model, which has no lattice: drop {settings.lattice}")
    if settings.dimension != 0:
        lattice = Lattice.parse(settings.lattice)
        if lattice.dimension != settings.dimension:
            raise InputError(
                f"lattice {lattice} does not match dimension={settings.dimension}: "
                "give one extent for each dimension, as in dimension=4 lattice=4x4x4x8"
            )
        settings.lattice = str(lattice)
    settings.group = Group.parse(settings.group).name
    theory = Theory(settings.group, settings.lattice, settings.beta, settings.action, settings.fermions)
    settings.fermions = theory.to_dict().get("fermions", dict(PLAIN_THEORY["fermions"]))
    return theory


def files_of(settings: Train) -> Collection | None:
    path = settings.data.path
    return (
        None if path is None else open_files(path, settings.lattice, settings.group, settings.data.boundary)
    )


def _place(settings: Train, group: Group, lattice: Lattice) -> None:
    settings.group = group.name
    settings.dimension, settings.lattice = (
        (0, None) if lattice == MATRIX else (lattice.dimension, str(lattice))
    )


def _adopt_files(settings: Train, source: Collection) -> None:
    """Take the group and the lattice from the files. What the user gave as well must agree."""
    dimension = 0 if source.lattice == MATRIX else source.lattice.dimension
    if Group.parse(settings.group or source.group) != source.group or settings.dimension not in (
        None,
        dimension,
    ):
        raise InputError(
            f"the files hold {source.group} on {source.lattice}: drop group, dimension and lattice"
        )
    _place(settings, source.group, source.lattice)


def _stored_part(checkpoint: Checkpoint, kind: str) -> Part:
    """It goes into config.yaml, where these would be obeyed."""
    part = dict(
        checkpoint.theory.get(kind, PLAIN_THEORY[kind]) if kind in PLAIN_THEORY else getattr(checkpoint, kind)
    )
    plain = {key: value for key, value in part.items() if (kind, key) != ("network", "_target_")}
    if any(targets(plain)) or "${" in str(part):
        raise InputError(
            f"the checkpoint's {kind} {part} holds more than plain values: give it in your config"
        )
    return part


def _network(settings: Train | Sample, checkpoint: Checkpoint) -> Part:
    """The user's own, or else the checkpoint's with the user's changes."""
    given = settings.model
    if "name" in given or ("_target_" in given and len(given) > 1):
        return given
    stored = _stored_part(checkpoint, "network")
    if "_target_" in given:
        return stored | given if "_target_" in stored else given
    if "_target_" in stored and (target := trusted_target(stored, settings.plugins)):
        return stored | {"_target_": target} | given
    checkpoint.require_registered("network", stored)
    return stored | given


def _sampler(settings: Evaluation, checkpoint: Checkpoint) -> None:
    stored = [
        {} if "name" in getattr(settings, kind) else _stored_part(checkpoint, kind)
        for kind in ("sampler", "corrector")
    ]
    settings.sampler, settings.corrector = chosen_parts(settings.sampler, settings.corrector, *stored)
    checkpoint.require_registered("sampler", settings.sampler)
    checkpoint.require_registered("corrector", settings.corrector)


def _inherit(settings: Train) -> None:
    """What the user left open comes from `init`. A run's stored settings leave nothing open."""
    parts = (
        settings.model,
        settings.schedule,
        settings.sampler,
        settings.corrector,
        settings.action,
        settings.fermions,
    )
    named = all("name" in part or "_target_" in part for part in parts)
    if settings.init is None or (named and settings.group and Path(settings.init).is_absolute()):
        return
    settings.init = _checkpoint_path(settings.init)
    checkpoint = Checkpoint.read(settings.init)
    settings.model = _network(settings, checkpoint)
    if "name" not in settings.schedule:
        settings.schedule = _stored_part(checkpoint, "schedule") | settings.schedule
        checkpoint.require_registered("schedule", settings.schedule)
    _sampler(settings, checkpoint)
    theory, settings.betas = checkpoint.theory_on(), settings.betas or checkpoint.betas
    for kind in PLAIN_THEORY:
        if "name" not in (given := getattr(settings, kind)):
            setattr(settings, kind, _stored_part(checkpoint, kind) | given)
    if settings.data.path is None:  # own files decide the theory
        if settings.dimension is None or settings.lattice is None:
            if settings.dimension not in (None, 0 if theory.is_matrix_model else theory.lattice.dimension):
                raise InputError(f"init={settings.init} is a model of {theory}: drop dimension")
            _place(settings, Group.parse(settings.group or theory.group), theory.on(settings.lattice).lattice)
        settings.group = settings.group or theory.group.name
        settings.beta = theory.to_dict()["beta"] if settings.beta is None else settings.beta


def _hardware(settings: Train) -> None:
    """Lightning's names for the device and the precision decide ours."""
    accelerator = settings.trainer.pop("accelerator", None)
    if accelerator not in (None, "auto", "cpu", "gpu", "cuda"):
        raise InputError(f"trainer.accelerator={accelerator} cannot compute with links: take cpu or gpu")
    if accelerator == "cpu":
        settings.device = "cpu"
    elif settings.device == "cpu" and accelerator and (accelerator != "auto" or torch.cuda.is_available()):
        settings.device = "cuda"
    if isinstance(limit := settings.trainer.get("max_time"), str | int) and str(limit).count(":") != 3:
        raise InputError(f"trainer.max_time={limit} must be days:hours:minutes:seconds, as in 00:01:30:00")
    precision = str(settings.trainer.get("precision") or 32)
    if not precision.startswith(("32", "64")):
        raise InputError(f"trainer.precision={precision} is too low for links: use 32 or 64")
    settings.dtype = "complex128" if precision.startswith("64") else settings.dtype


def _plugins(settings: Common) -> dict[str, str]:
    names = [absolute(name) if name.endswith(".py") else name for name in settings.plugins]
    load_plugins(names)
    for target in targets({key: value for key, value in vars(settings).items() if isinstance(value, dict)}):
        names += plugins_for(target, names)
    settings.plugins = list(dict.fromkeys(names))
    return load_plugins(settings.plugins)


def _window(settings: Train, theory: Theory) -> None:
    data = settings.data
    if data.window is None and data.path is not None:
        data.window = window_if_needed(theory, backend_of(settings), settings.batch_size, data.margin)
    if data.window is not None:
        data.window = str(Window(theory.lattice, Lattice.parse(data.window), data.margin).part)


def _settle_train(settings: Train) -> dict[str, str]:
    _hardware(settings)
    _inherit(settings)
    for key, value in list(leaves(settings.trainer)):
        if key in settings.trainer and not key.startswith(("limit_", "val_check", "overfit", "gradient_")):
            settings.trainer[key] = whole_number(value)  # for those, 1.0 and 1 differ
    inputs = {}
    if settings.data.path is not None:
        settings.data.path = absolute(settings.data.path)
    if (source := files_of(settings)) is not None:
        _adopt_files(settings, source)
        inputs = stamps(source.paths)
    settings.betas = require_betas(settings.betas)
    if settings.betas and settings.beta is None:
        settings.beta = settings.betas[(len(settings.betas) - 1) // 2]
    theory = theory_of(settings)
    settings.model = settings.model or read_yaml(CONF / "model" / f"{default_network(theory)}.yaml")[0]
    _window(settings, theory)
    settings.data.lattices = [str(theory.on(lattice).lattice) for lattice in settings.data.lattices]
    settings.schedule = canonical("schedule", settings.schedule)
    settings.monitor.sampler = canonical("sampler", settings.monitor.sampler)
    settings.scheduler = settings.scheduler or "constant"
    return inputs


def _settle_sample(settings: Sample) -> dict[str, str]:
    settings.checkpoint = _checkpoint_path(settings.checkpoint)
    checkpoint = Checkpoint.read(settings.checkpoint)
    if "_target_" in checkpoint.network or settings.model:
        settings.model = _network(settings, checkpoint)
    _sampler(settings, checkpoint)
    settings.lattice = None if settings.lattice is None else str(Lattice.parse(settings.lattice))
    settings.out = settings.out and _ensemble_path(settings.out)
    return checkpoint_input(settings.checkpoint)


def checkpoint_input(name: str) -> dict[str, str]:
    return {f"the checkpoint {name}": file_hash(locate(name))}


def settle(settings: Any) -> tuple[dict[str, str], dict[str, str]]:
    """Complete `settings` in place. Returns stamps of the job's plugins, and of its other input files."""
    code, files = _plugins(settings), {}
    if isinstance(settings, Train):
        files = _settle_train(settings)
    elif isinstance(settings, Sample):
        files = _settle_sample(settings)
    else:
        theory_of(settings)
        settings.out = _ensemble_path(settings.out)
    settings.algorithm = canonical("algorithm", settings.algorithm)
    if "winding" in settings.algorithm:
        settings.algorithm["winding"] = truth("algorithm.winding", settings.algorithm["winding"])
    if isinstance(settings, Train | Sample):
        settings.sampler = canonical("sampler", settings.sampler)
        settings.corrector = canonical("corrector", settings.corrector)
        settings.cache = settings.cache and absolute(settings.cache)
        if settings.reference is not None:
            settings.reference = absolute(settings.reference)
            files |= stamps(list_files(settings.reference))
        if settings.model and "_target_" not in settings.model:
            settings.model = canonical("network", settings.model)
    return code, files

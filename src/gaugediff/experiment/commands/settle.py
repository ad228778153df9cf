"""Completing a command's settings, once. Only the draft that is made here is ever changed."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Generic

from gaugediff.conversion import truth
from gaugediff.diffusion.own_sampler import QUICK_SAMPLER, is_function
from gaugediff.experiment.commands import adoption, doubling
from gaugediff.experiment.commands.hardware import follow_trainer, make_backend
from gaugediff.experiment.commands.sizing import method_in, suit_files, suit_method
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.experiment.config.layers import start_files
from gaugediff.experiment.config.schema import (
    TRAINING_FILES,
    Common,
    Evaluation,
    Generate,
    Loss,
    Refine,
    Sample,
    Settings,
    Train,
    Unset,
    keys,
    unknown_setting,
)
from gaugediff.experiment.config.stages import stage_settings
from gaugediff.experiment.runs.memory import window_if_needed
from gaugediff.experiment.runs.plugins import (
    absolute,
    file_hash,
    load_plugins,
    named_observable,
    with_plugins,
)
from gaugediff.experiment.runs.userdata import open_files
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.windows import Window
from gaugediff.functions import is_chosen
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.networks.building import default_network
from gaugediff.networks.couplings import require_betas
from gaugediff.networks.method import PLAIN_METHOD, Method
from gaugediff.physics.actions import UNKNOWN, canonical_action
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import Part, canonical
from gaugediff.storage.checkpoint import Checkpoint, locate
from gaugediff.storage.collection import Collection
from gaugediff.storage.files import open_source, stamps


@dataclass(frozen=True)
class Settled(Generic[Settings]):
    """A job's settings in their canonical form, with all that they name loaded or opened."""

    settings: Settings
    theory: Theory
    backend: Backend
    code: Mapping[str, str] = field(default_factory=dict)
    """A hash of each file of the plugins."""
    checkpoint: Checkpoint | None = None
    """That of `checkpoint`, or of `init` unless a resumed run has outlived it."""
    checkpoint_stamp: Mapping[str, str] = field(default_factory=dict)
    data: Collection | None = None
    reference: Collection | None = None
    start: Collection | None = None
    """What `algorithm.start` names, or the coarse files of `refine`."""
    files: Mapping[str, str] = field(default_factory=dict)
    """A stamp of each file that decides the result, but for the plugins and `init`."""
    method: Method = PLAIN_METHOD
    """That of a training's network."""
    stages: tuple["Settled[Train]", ...] = ()
    """The trainings that follow this one."""


def _ensemble_path(out: str) -> str:
    if Path(out).suffix.lower() in (".nersc", ".ildg", ".lime", ".npy", ".pt"):
        raise InputError(f"out={out} would be an HDF5 file: name it .h5, and then use gaugediff convert")
    return absolute(out)


def _open_checkpoint(name: str) -> tuple[str, dict[str, Any]]:
    """Its lasting name, which for a shipped model is no path, and what `Settled` holds of it."""
    path = locate(name)
    name = name if path.stem == name and not Path(name).exists() else absolute(str(path))
    stamp = {f"the checkpoint {name}": file_hash(path)}
    return name, {"checkpoint": Checkpoint.read(path), "checkpoint_stamp": stamp}


def _open_start(draft: Common, group: object, lattice: object) -> Collection | None:
    if (name := start_files(draft.algorithm)) is None:
        return None
    draft.algorithm["start"] = absolute(name)
    try:
        return open_files(draft.algorithm["start"], lattice, group)
    except InputError as error:
        raise InputError(f"algorithm.start is hot, cold or your files, and {error}") from None


def _backend(draft: Common) -> Backend:
    return make_backend(draft.backend, draft.device, draft.dtype)


def _theory(draft: Train | Generate) -> Theory:
    """The theory, whose spelling in the draft becomes the canonical one."""
    draft.action = canonical_action(draft.action)
    if draft.action == UNKNOWN and not (isinstance(draft, Train) and draft.data.path):
        raise InputError("Monte Carlo needs an action: action=unknown is for training on data.path")
    if draft.beta is None and draft.action != UNKNOWN:
        raise Unset("beta")
    if draft.group is None:
        raise Unset("group")
    if draft.dimension == 0 and draft.lattice is not None:
        raise InputError(f"dimension=0 is the matrix model, which has no lattice: drop {draft.lattice}")
    if draft.dimension != 0:
        lattice = Lattice.parse(draft.lattice)
        if lattice.dimension != draft.dimension:
            raise InputError(
                f"lattice {lattice} does not match dimension={draft.dimension}: "
                "give one extent for each dimension, as in dimension=4 lattice=4x4x4x8"
            )
        draft.lattice = str(lattice)
    draft.group = Group.parse(draft.group).name
    theory = Theory(draft.group, draft.lattice, draft.beta, draft.action, draft.fermions)
    draft.fermions = theory.to_dict().get("fermions", dict(adoption.PLAIN_THEORY["fermions"]))
    return theory


def _canonical(kind: str, part: Part) -> Part:
    return part if not part or "_target_" in part else canonical(kind, part)


def _name_loss(draft: Train, method: Method) -> None:
    """Settings that score matching lacks are for the method's loss."""
    if not isinstance(draft.loss, dict) or is_chosen(draft.loss) or "_target_" in draft.model:
        return
    if method.loss is None:
        known = keys(Loss, "loss.")
        raise unknown_setting(next(key for name in draft.loss if (key := f"loss.{name}") not in known), known)
    draft.loss = {"name": method.loss, **draft.loss}


def _init(draft: Train) -> dict[str, Any]:
    if draft.init is None:
        return {}
    complete = adoption.leaves_nothing_open(draft) and Path(draft.init).is_absolute()
    if complete and not Path(draft.init).exists():  # a resumed run no longer needs it
        return {}
    draft.init, opened = _open_checkpoint(draft.init)
    if not complete:
        adoption.adopt_init(draft, opened["checkpoint"])
    return opened


def _window(draft: Train, theory: Theory, backend: Backend, method: Method) -> None:
    data = draft.data
    if data.window is None and data.path is not None and not method.cuts_windows:
        data.window = window_if_needed(theory, backend, draft.batch_size, data.margin)
    if data.window is not None:
        data.window = str(Window(theory.lattice, Lattice.parse(data.window), data.margin).part)


def _train(draft: Train) -> Settled[Train]:
    follow_trainer(draft)
    if is_chosen(draft.model):  # else `init` gives the sampler too
        suit_method(draft, method_in(draft.model))
    backend, opened, data = _backend(draft), _init(draft), None
    if draft.data.path is not None:
        draft.data.path = absolute(draft.data.path)
        data = open_files(draft.data.path, draft.lattice, draft.group, draft.data.boundary)
        adoption.adopt_data(draft, data)
    draft.betas = require_betas(draft.betas)
    if draft.betas and draft.beta is None:
        draft.beta = draft.betas[(len(draft.betas) - 1) // 2]
    if (start := _open_start(draft, draft.group, draft.lattice)) is not None:
        adoption.adopt_start(draft, start)
        if draft.data.lattices or draft.data.window:
            raise InputError("algorithm.start has files of one lattice: drop data.lattices and data.window")
    theory = _theory(draft)
    draft.model = draft.model or read_yaml(CONF / "model" / f"{default_network(theory)}.yaml")[0]
    _name_loss(draft, method := method_in(draft.model))
    if data is not None and method.cuts_windows:
        suit_files(draft, theory, len(data))
    _window(draft, theory, backend, method)
    draft.data.lattices = [str(theory.on(lattice).lattice) for lattice in draft.data.lattices]
    draft.schedule = canonical("schedule", draft.schedule)
    if draft.monitor.sampler == QUICK_SAMPLER and is_function(draft.sampler):
        draft.monitor.sampler = {}  # the user's method need not have our ODE
    draft.monitor.sampler = _canonical("sampler", draft.monitor.sampler)
    draft.scheduler = draft.scheduler or "constant"
    return Settled(draft, theory, backend, data=data, start=start, method=method, **opened)


def _stage(first: Settled[Train], changes: Mapping[str, Any]) -> Settled[Train]:
    draft = stage_settings(first.settings, changes)
    _name_loss(draft, first.method)
    theory = _theory(draft)
    if theory != first.theory and (theory.fermions or first.data or first.start):
        raise InputError("with fermions or your own files, a stage cannot change the lattice")
    reference = first.reference if theory == first.theory else None
    return replace(first, settings=draft, theory=theory, reference=reference)


def _sample(draft: Sample) -> Settled[Sample]:
    draft.checkpoint, opened = _open_checkpoint(draft.checkpoint)
    checkpoint = opened["checkpoint"]
    if "_target_" in checkpoint.network or draft.model:
        adoption.adopt_network(draft, checkpoint)
    adoption.adopt_sampler(draft, checkpoint)
    draft.lattice = None if draft.lattice is None else str(Lattice.parse(draft.lattice))
    draft.out = draft.out and _ensemble_path(draft.out)
    theory = checkpoint.theory_on(draft.lattice).at(draft.beta)
    start = _open_start(draft, theory.group, theory.lattice)
    return Settled(draft, theory, _backend(draft), start=start, files=opened["checkpoint_stamp"], **opened)


def _generate(draft: Generate) -> Settled[Generate]:
    if (start := _open_start(draft, draft.group, draft.lattice)) is not None:
        adoption.adopt_start(draft, start)
    theory = _theory(draft)
    draft.out = _ensemble_path(draft.out)
    return Settled(draft, theory, _backend(draft), start=start)


def _refine(draft: Refine) -> Settled[Refine]:
    draft.coarse, draft.out = list(map(absolute, draft.coarse)), absolute(draft.out)
    draft.report, backend, opened = draft.report and absolute(draft.report), _backend(draft), dict[str, Any]()
    reading = {key: getattr(draft, key) for key in ("boundary", "group", "layout", "chains")}
    source = open_source(draft.coarse, draft.lattice, **reading)
    if (count := draft.samples or len(source)) > len(source):
        raise InputError(f"samples={count}, and the files hold only {len(source)} configurations")
    if draft.checkpoint is not None:
        draft.checkpoint, opened = _open_checkpoint(draft.checkpoint)
    theory = doubling.settle_theory(draft, source, opened.get("checkpoint"), backend)
    doubling.settle_finish(draft, theory)
    draft.samples, draft.sample_batch = count, draft.sample_batch or doubling.batch_for(theory)
    return Settled(draft, theory, backend, start=source, files=opened.get("checkpoint_stamp", {}), **opened)


def _evaluation(draft: Train | Sample, theory: Theory, data: Collection | None) -> Collection | None:
    """Returns the reference."""
    draft.sampler = _canonical("sampler", draft.sampler)
    draft.corrector = _canonical("corrector", draft.corrector)
    draft.model = _canonical("network", draft.model)
    draft.cache = draft.cache and absolute(draft.cache)
    if draft.finish_with is None:
        is_free = draft.finish == "auto" and theory.is_known
        draft.finish_with = fastest_algorithm(theory)["name"] if is_free else "hmc"
    if draft.reference is None:
        return None
    if draft.reference == TRAINING_FILES:
        if data is None:
            raise InputError(f"reference={TRAINING_FILES} is for a training on your own files")
        return data
    draft.reference = absolute(draft.reference)
    return open_files(draft.reference, None, theory.group)


_COMMANDS: dict[type, Any] = {Train: _train, Sample: _sample, Generate: _generate, Refine: _refine}


def settle(settings: Settings | Settled[Settings]) -> Settled[Settings]:
    """It is all quick: of the user's ensembles, only the headers are read."""
    if isinstance(settings, Settled):
        return settings
    draft = copy.deepcopy(settings)
    if isinstance(draft, Evaluation):
        draft.observables = list(map(named_observable, draft.observables))
    draft.plugins = with_plugins(draft.plugins, asdict(draft))
    code, found = load_plugins(draft.plugins), _COMMANDS[type(draft)](draft)
    draft.algorithm = canonical("algorithm", draft.algorithm)
    if "winding" in draft.algorithm:
        draft.algorithm["winding"] = truth("algorithm.winding", draft.algorithm["winding"])
    reference = _evaluation(draft, found.theory, found.data) if isinstance(draft, Train | Sample) else None
    paths = [path for source in (found.data, reference, found.start) if source for path in source.paths]
    found = replace(found, code=code, reference=reference, files={**found.files, **stamps(paths)})
    return replace(found, stages=tuple(_stage(found, changes) for changes in getattr(draft, "stages", ())))

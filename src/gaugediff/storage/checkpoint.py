"""Checkpoints: tensors, numbers and registered names only, so that loading one runs no code.

One that a Trainer wrote has Lightning's entries beside ours.
"""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gaugediff._version import __version__
from gaugediff.arrays import takes_arrays
from gaugediff.compat import stored
from gaugediff.diffusion.model import ScoreModel, build_model
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.diffusion.recipe import Recipe
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import rewinding
from gaugediff.functions import PLUGIN_PREFIX, holder_of, identity_of, name_of
from gaugediff.networks.axes import prepare_for
from gaugediff.networks.lines import matching_lines
from gaugediff.physics.actions import BUILT_IN, kind_of
from gaugediff.physics.theory import KEYS, Theory
from gaugediff.problems import InputError, unknown
from gaugediff.registry import Part, is_foreign, parts
from gaugediff.storage.atomic import atomic_path
from gaugediff.values import plain, throughout

FORMAT = "gaugediff checkpoint"
VERSION = 4
SHIPPED = Path(__file__).parents[1] / "models"
LAST = Path("checkpoints/last.ckpt")
"""The checkpoint's place in a run directory."""

_KINDS = ("network", "schedule", "sampler", "corrector")
_RECIPE = (
    "seed",
    "algorithm",
    "loss",
    "steps",
    "epochs",
    "batch_size",
    "optimizer",
    "learning_rate",
    "warmup",
    "clip",
    "stages",
    "tune",
)


def _readable_leaf(value: Any) -> Any:
    return plain(value) if isinstance(value, np.ndarray | np.generic | os.PathLike | range) else value


def readable(content: Any) -> Any:
    """Without NumPy's values and paths, which torch would write and then refuse to read."""
    return throughout(_readable_leaf, content)


def save(content: Mapping[str, Any], path: Path, overwrite: bool = False) -> None:
    # Through memory, so that a full disk is an OSError and not an assertion of torch's zip writer.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read_content(path: Path) -> dict[str, Any]:
    """All entries of a checkpoint of any version."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:  # torch does not verify the checksums that it writes
                    raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # the unpickler raises many kinds
            raise InputError(f"{path} is damaged, or is not a checkpoint of plain tensors") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a gaugediff checkpoint")
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(f"{path} has format version {content.get('version')}, not {VERSION}: upgrade")
    return content


def plugins_of(recipe: Mapping[str, Any], theory: Theory) -> dict[str, str]:
    """The module or file that defines each part of a stored recipe that is not gaugediff's own."""
    modules, action = {}, theory.gauge_action["name"]
    if (home := kind_of(action)) is not None:
        modules["action"] = parts(home)[action].__module__
    for kind in _KINDS:
        part = recipe[kind]
        if "_target_" in part:
            modules[kind] = str(part["_target_"]).rpartition(".")[0]
        elif part.get("name") in parts(kind) and is_foreign(kind, part):
            modules[kind] = parts(kind)[part["name"]].__module__
    return {
        kind: f"{name.removeprefix(PLUGIN_PREFIX)}.py" if name.startswith(PLUGIN_PREFIX) else name
        for kind, name in modules.items()
    }


def below(prefix: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """The state of a module's part."""
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def state_key(kind: str, part: Mapping[str, Any]) -> str:
    return f"{kind} {identity_of(part)}"


def load_states(states: Mapping[str, Any], holders: Mapping[str, Any]) -> None:
    """Give each holder the state that is stored under its key, if there is one."""
    for key in holders.keys() & states.keys():
        try:
            holders[key].load_state_dict(states[key])
        except RuntimeError as error:
            cause = str(error).splitlines()[-1].strip()
            raise InputError(f"the checkpoint's state does not fit this {key}: {cause}") from None


def _unregistered(kind: str, name: object, home: str) -> InputError:
    remedy = f"give plugins={home}" if home and home != "__main__" else "name its module in plugins="
    return InputError(f"the checkpoint's {kind} '{name}' is not registered: {remedy}, or import it first")


@dataclass(frozen=True)
class Checkpoint:
    theory: dict[str, Any]
    network: Part
    schedule: Part
    sampler: Part
    corrector: Part
    weights: dict[str, Tensor]
    config: dict[str, Any]
    """The settings of the training, as a record."""
    step: int
    seconds: float
    training: dict[str, Any] = field(default_factory=dict)
    """What only resuming needs."""
    plugins: dict[str, str] = field(default_factory=dict)
    """`plugins_of` its parts. They are named in errors, and never imported."""
    betas: list[float] = field(default_factory=list)
    """The couplings of a model that was trained on many."""
    states: dict[str, Any] = field(default_factory=dict)
    """The `state_dict` of each further part that has one, under its `state_key`."""

    def content(self) -> dict[str, Any]:
        return {"format": FORMAT, "version": VERSION, "gaugediff_version": __version__, **vars(self)}

    def write(self, path: Path, overwrite: bool = False) -> None:
        save(readable(self.content()), path, overwrite)

    @classmethod
    def read(cls, name: str | Path) -> "Checkpoint":
        path = locate(name)
        return cls.of(read_content(path), path)

    @classmethod
    def of(cls, content: Mapping[str, Any], path: Path) -> "Checkpoint":
        content = stored.checkpoint(content)
        for entry in fields(cls):
            if not isinstance(content.get(entry.name), getattr(entry.type, "__origin__", entry.type)):  # type: ignore[arg-type]
                raise InputError(f"{path} is damaged: it has no valid '{entry.name}'")
        if not {"group", "lattice", "beta"} <= content["theory"].keys() <= KEYS:
            raise InputError(f"{path} is damaged: it has no valid 'theory'")
        # Lightning's entry has a schedule's state in every version, and averaged if the weights are.
        if learned := below("model.schedule.", content.get("state_dict", {})):
            content["states"] = content["states"] | {state_key("schedule", content["schedule"]): learned}
        return cls(**{entry.name: content[entry.name] for entry in fields(cls)})

    def theory_on(self, lattice: object = None) -> Theory:
        """The theory of the training, or the same one on another lattice."""
        action = self.theory.get("action")
        name = action.get("name") if isinstance(action, dict) else None
        if isinstance(name, str) and name not in (*BUILT_IN, *parts("action"), *parts("term")):
            raise _unregistered("action", name, self.plugins.get("action", ""))
        return Theory.from_dict(self.theory).on(lattice)

    def require_registered(self, kind: str, part: Part) -> None:
        """If `part` is the stored one and nothing defines it, say which plugin does."""
        name = part.get("name")
        if name_of(part) != name_of(getattr(self, kind)) or (isinstance(name, str) and name in parts(kind)):
            return
        home = self.plugins.get(kind) or stored.plugins_in(self.config)
        if "_target_" in part:
            raise InputError(
                f"the checkpoint's {kind} is {name_of(part)}, which a checkpoint may not import: give "
                f"plugins={home} or {'model' if kind == 'network' else kind}._target_= to a command, "
                f"or your own as {kind}= in Python"
            )
        raise _unregistered(kind, name, home)

    def model(self, backend: Backend, lattice: object = None, network: nn.Module | None = None) -> ScoreModel:
        """`network` takes the weights, in place of one that is built from the stored settings."""
        if network is None:
            self.require_registered("network", self.network)
        self.require_registered("schedule", self.schedule)
        with rewinding():
            chosen = self.network if network is None else network
            model = build_model(self.theory_on(lattice), chosen, self.schedule, backend, self.betas)
        self.load_into(model.network)
        if holder_of(model.schedule) is not None:
            load_states(self.states, {state_key("schedule", self.schedule): model.schedule})
        model.recipe = Recipe(self.network, self.schedule, self.sampler, self.corrector, self.betas)
        return model.eval()

    def load_into(self, network: nn.Module) -> None:
        prepare_for(network, self.weights)
        try:
            network.load_state_dict(matching_lines(self.weights, network.state_dict()))
        except RuntimeError:
            raise InputError(
                f"the checkpoint's weights do not fit this {type(network).__name__}: "
                f"they are stored for the network {self.network}"
                + f" and betas={self.betas}"
                * bool(self.betas)
            ) from None


def shipped() -> dict[str, Path]:
    return {file.stem: file for file in sorted(SHIPPED.glob("*.ckpt"))}


def locate(name: str | Path) -> Path:
    """The file behind a path, a run directory or the name of a shipped model."""
    path = Path(name).expanduser()
    for candidate in (path, path / LAST, shipped().get(str(name))):
        if candidate is not None and candidate.is_file():
            return candidate
    if path.is_dir():
        raise InputError(f"{path} has no {LAST}")
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"checkpoint {path}: no such file")
    raise unknown("shipped model", name, shipped())


@takes_arrays
def load(
    checkpoint: str | Path,
    *,
    lattice: object = None,
    backend: str = "auto",
    device: str = "cpu",
    dtype: torch.dtype = torch.complex64,
    network: nn.Module | None = None,
    beta: float | None = None,
) -> ScoreModel:
    """The model in a checkpoint file, a run directory or under a shipped name, with its weights frozen.

    A checkpoint imports nothing. If it was trained with your own `nn.Module`, give a new one as `network`.
    `beta` is for a model that was trained on many.
    """
    model = Checkpoint.read(checkpoint).model(Backend(backend, device, dtype), lattice, network)
    return model.at(beta).requires_grad_(False)


def export(
    checkpoint: str | Path,
    target: str | Path,
    *,
    sampler: Mapping[str, Any] | None = None,
    corrector: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a small copy to pass on: no optimiser state, no local paths, maybe another default sampler."""
    source = Checkpoint.read(checkpoint)
    small = replace(
        source,
        sampler=plain(sampler or source.sampler),
        corrector=plain(corrector or source.corrector),
        config={key: source.config[key] for key in _RECIPE if key in source.config},
        training={},
    )
    if sampler or corrector:
        build_sampler(small.sampler, small.corrector)
    small.write(Path(target), overwrite)

"""Checkpoints: tensors, numbers and registered names only, so that loading one runs no code."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gaugediff.diffusion.model import ScoreModel, build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, unknown
from gaugediff.registry import build, parts
from gaugediff.storage.atomic import atomic_path

FORMAT = "gaugediff checkpoint"
VERSION = 1
SHIPPED = Path(__file__).parents[1] / "models"
LAST = Path("checkpoints/last.ckpt")
"""The checkpoint's place in a run directory."""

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
)


@dataclass(frozen=True)
class Checkpoint:
    theory: dict[str, Any]
    network: dict[str, Any]
    schedule: dict[str, Any]
    sampler: dict[str, Any]
    corrector: dict[str, Any]
    weights: dict[str, Tensor]
    config: dict[str, Any]
    """The settings of the training, as a record."""
    step: int
    seconds: float
    training: dict[str, Any] = field(default_factory=dict)
    """What only resuming needs: the optimiser's state and the history."""

    def write(self, path: Path, overwrite: bool = False) -> None:
        # Through memory, so that a full disk is an OSError and not an assertion of torch's zip writer.
        buffer = io.BytesIO()
        torch.save({"format": FORMAT, "version": VERSION, **vars(self)}, buffer)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path, overwrite=overwrite) as temporary:
            temporary.write_bytes(buffer.getbuffer())

    @classmethod
    def read(cls, name: str | Path) -> "Checkpoint":
        path = locate(name)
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
        if content.get("version") != VERSION:
            raise InputError(f"{path} has format version {content.get('version')}, not {VERSION}: upgrade")
        for entry in fields(cls):
            if not isinstance(content.get(entry.name), getattr(entry.type, "__origin__", entry.type)):  # type: ignore[arg-type]
                raise InputError(f"{path} is damaged: it has no valid '{entry.name}'")
        if content["theory"].keys() != {"group", "lattice", "beta"}:
            raise InputError(f"{path} is damaged: it has no valid 'theory'")
        return cls(**{entry.name: content[entry.name] for entry in fields(cls)})

    def theory_on(self, lattice: object = None) -> Theory:
        """The theory of the training, or the same one on another lattice."""
        theory = Theory.from_dict(self.theory)
        if lattice is not None:
            other = Lattice.parse(lattice)
            if other.dimension != theory.lattice.dimension:
                raise InputError(
                    f"lattice {other} has another dimension than the model, which is of {theory}"
                )
            theory = replace(theory, lattice=other)
        return theory

    def model(self, backend: Backend, lattice: object = None) -> ScoreModel:
        theory = self.theory_on(lattice)
        if self.network.get("name") not in parts("network"):
            raise InputError(
                f"the checkpoint's network '{self.network.get('name')}' is not registered: "
                "name its module in plugins=, or import it first"
            )
        with torch.random.fork_rng(devices=[]):
            model = build_model(theory, self.network, self.schedule, backend)
        try:
            model.network.load_state_dict(self.weights)
        except RuntimeError:
            raise InputError(f"the checkpoint's weights do not fit the network {self.network}") from None
        return model.eval()


def locate(name: str | Path) -> Path:
    """The file behind a path, a run directory or the name of a shipped model."""
    path = Path(name).expanduser()
    shipped = {file.stem: file for file in SHIPPED.glob("*.ckpt")}
    for candidate in (path, path / LAST, shipped.get(str(name))):
        if candidate is not None and candidate.is_file():
            return candidate
    if path.is_dir():
        raise InputError(f"{path} has no {LAST}")
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"checkpoint {path}: no such file")
    raise unknown("shipped model", name, shipped)


def load(
    checkpoint: str | Path,
    *,
    lattice: object = None,
    backend: str = "auto",
    device: str = "cpu",
    dtype: torch.dtype = torch.complex64,
) -> ScoreModel:
    """The model in a checkpoint file, a run directory or under a shipped name; see its `score(t, links)`."""
    return Checkpoint.read(checkpoint).model(Backend(backend, device, dtype), lattice).requires_grad_(False)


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
        sampler=dict(sampler or source.sampler),
        corrector=dict(corrector or source.corrector),
        config={key: source.config[key] for key in _RECIPE if key in source.config},
        training={},
    )
    build("sampler", small.sampler, corrector=build("corrector", small.corrector))
    small.write(Path(target), overwrite)

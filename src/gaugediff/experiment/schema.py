"""The typed settings of the commands. Their values are in conf/."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from gaugediff.problems import InputError, require_count, require_positive, unknown

Part = dict[str, Any]
"""`name` and the settings of a registered part."""


def _require_counts(settings: object, prefix: str = "", **least: int) -> None:
    for name, bound in least.items():
        if (value := getattr(settings, name)) is not None:
            require_count(prefix + name, value, bound)


@dataclass(kw_only=True)
class Common:
    seed: int
    backend: str
    dtype: str
    device: str
    plugins: Any
    overwrite: bool
    algorithm: Part
    chains: int
    samples: int
    lattice: Any

    def check(self) -> None:
        _require_counts(self, seed=0, chains=1, samples=1)


@dataclass(kw_only=True)
class Physics:
    group: str | None
    dimension: int | None
    beta: float


@dataclass(kw_only=True)
class Objective:
    budget: float | None


@dataclass(kw_only=True)
class Evaluation(Common):
    sampler: Part
    corrector: Part
    sample_batch: int
    finish: int
    chain: bool
    test: int
    diagnostics: bool
    observables: list[str]
    flow: float
    cache: str | None
    objective: Objective

    def check(self) -> None:
        super().check()
        _require_counts(self, samples=2, sample_batch=1, finish=0, test=0)
        require_positive("flow", self.flow, or_zero=True)
        if self.test == 1:
            raise InputError("test must be 0 or at least 2: one configuration has no spread")
        if self.objective.budget is not None:
            require_positive("objective.budget", self.objective.budget)


@dataclass(kw_only=True)
class Data:
    train: int | None = None
    path: str | None = None
    boundary: str = "periodic"


@dataclass(kw_only=True)
class Loss:
    noise_steps: int
    weight: str
    target: str


@dataclass(kw_only=True)
class Monitor:
    every: int
    samples: int
    sampler: Part


@dataclass(kw_only=True)
class Processes:
    devices: int
    nodes: int

    @property
    def count(self) -> int:
        return self.devices * self.nodes


@dataclass(kw_only=True)
class Dashboard:
    name: str
    mode: str = "offline"
    project: str = "gaugediff"
    entity: str | None = None


@dataclass(kw_only=True)
class Generate(Physics, Common):
    out: str


@dataclass(kw_only=True)
class Sample(Evaluation):
    checkpoint: str
    out: str | None


@dataclass(kw_only=True)
class Train(Physics, Evaluation):
    model: Part
    schedule: Part
    loss: Loss
    data: Data
    steps: int
    epochs: int | None
    batch_size: int
    optimizer: str
    learning_rate: float
    warmup: float
    clip: float
    log_every: int
    save_every: int
    monitor: Monitor
    trainer: Processes
    logger: Dashboard

    def check(self) -> None:
        super().check()
        _require_counts(self, steps=1, epochs=1, batch_size=1, log_every=1, save_every=1)
        _require_counts(self.data, "data.", train=1)
        _require_counts(self.monitor, "monitor.", every=0, samples=2)
        _require_counts(self.trainer, "trainer.", devices=1, nodes=1)
        if self.optimizer not in ("adam", "soap"):
            raise unknown("optimizer", self.optimizer, ("adam", "soap"))
        require_positive("learning_rate", self.learning_rate)
        require_positive("clip", self.clip, or_zero=True)
        if not 0 <= self.warmup < 1:
            raise InputError(f"warmup must be at least 0 and below 1, got {self.warmup}")
        if (self.data.train is None) == (self.data.path is None):
            raise InputError("give either data.train, or data=files with data.path")


SCHEMAS: dict[str, type[Common]] = {"train": Train, "sample": Sample, "generate": Generate}
Settings = TypeVar("Settings", bound=Common)


def keys(schema: type, prefix: str = "") -> list[str]:
    """The dotted names of a schema's settings. That of a part, whose keys are its own, ends in a dot."""
    found = []
    hints = typing.get_type_hints(schema)
    for field in fields(schema):
        kind, name = hints[field.name], prefix + field.name
        found += [name, *keys(kind, f"{name}.")] if is_dataclass(kind) else [name]  # type: ignore[arg-type]
        if kind == Part:
            found.append(f"{name}.")
    return found


def parse(schema: type[Settings], config: Mapping[str, Any]) -> Settings:
    """Resolve a config, convert it to the schema's types and check its ranges."""
    try:
        plain = OmegaConf.to_container(OmegaConf.create(config), resolve=True, throw_on_missing=True)  # type: ignore[call-overload]
        settings: Any = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), plain))
    except OmegaConfBaseException as error:
        if isinstance(error, KeyError):
            raise unknown("setting", error.full_key, keys(schema)) from None
        if isinstance(error, MissingMandatoryValue) or "Incompatible value 'None'" in str(error):
            raise InputError(f"{error.full_key} must be given, as in {error.full_key}=...") from None
        raise InputError(f"{error.full_key or 'config'}: {str(error).splitlines()[0]}") from None
    settings.check()
    return settings

"""The typed settings of the commands. Their values are in conf/.

A default here is for the stored config of a run that began before the setting existed.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from types import MappingProxyType, NoneType
from typing import Any, Literal, TypeVar, get_args, get_origin

from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from gaugediff.conversion import truth
from gaugediff.experiment.config.limits import nodes, require_resolvable
from gaugediff.experiment.config.shapes import declared_types, require_shape
from gaugediff.problems import (
    InputError,
    null_setting,
    require_count,
    require_positive,
    unknown,
    whole_number,
)
from gaugediff.values import plain, spelled_number, spelled_truth

Part = dict[str, Any]
"""`name` and the settings of a registered part, or other settings whose keys are their own."""
NameOrPart = Any
Updates = int | Literal["auto"]
TRAINING_FILES = "data.path"
"""As the `reference`, it stands for those files."""


class Unset(InputError):
    """A setting that has no default."""

    def __str__(self) -> str:
        return f"{self.args[0]} must be given, as in {self.args[0]}=..."


def _require_counts(settings: object, prefix: str = "", **least: int) -> None:
    for name, bound in least.items():
        if (value := getattr(settings, name)) is not None:
            require_count(prefix + name, value, bound)


def _check_finish(settings: Any) -> None:
    if settings.finish != "auto":
        require_count("finish, unless auto,", settings.finish, least=0)
    _require_counts(settings, finish_limit=2)
    if settings.finish_with not in ("hmc", "heatbath", None):
        raise unknown("finish_with", settings.finish_with, ("hmc", "heatbath"))


@dataclass(kw_only=True)
class Common:
    seed: int
    backend: str
    dtype: str
    device: str
    plugins: list[str]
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
    beta: float | None
    action: Part = field(default_factory=dict)
    fermions: Part = field(default_factory=dict)


@dataclass(kw_only=True)
class Objective:
    budget: float | None


@dataclass(kw_only=True)
class Evaluation(Common):
    sampler: Part
    corrector: Part
    sample_batch: int
    finish: Updates
    chain: bool
    test: int
    diagnostics: bool
    observables: list[Any]
    flow: float
    cache: str | None
    objective: Objective
    finish_with: str | None = "hmc"
    finish_limit: int = 1024
    lag: bool = False
    reference: str | None = None

    def check(self) -> None:
        super().check()
        _require_counts(self, samples=1, sample_batch=1, test=0)
        _check_finish(self)
        require_positive("flow", self.flow, or_zero=True)
        if self.lag and not (self.test and self.diagnostics):
            raise InputError(
                "lag=true needs a reference and the traces: keep test above 0, and diagnostics=true"
            )
        if self.test == 1:
            raise InputError("test must be 0 or at least 2: one configuration has no spread")
        if self.objective.budget is not None:
            require_positive("objective.budget", self.objective.budget)


@dataclass(kw_only=True)
class Data:
    train: int | None = None
    path: str | None = None
    boundary: str = "periodic"
    val: int | None = None
    lattices: list[str] = field(default_factory=list)
    lattices_train: int = 1024
    lattices_every: int = 8
    window: Any = None
    margin: int = 2


@dataclass(kw_only=True)
class Loss:
    noise_steps: int
    weight: str
    target: str
    times: str = "uniform"


@dataclass(kw_only=True)
class Monitor:
    every: int
    samples: int
    sampler: Part


@dataclass(kw_only=True)
class Generate(Physics, Common):
    out: str


@dataclass(kw_only=True)
class Refine(Physics, Common):
    """`lattice` and `chains` are those of the coarse files."""

    coarse: list[str]
    out: str
    finish: Updates
    finish_with: str | None
    finish_limit: int
    checkpoint: str | None
    sampler: Part
    smoothing: float | None
    samples: int | None  # type: ignore[assignment]
    sample_batch: int | None
    report: str | None
    format: str | None
    precision: int | None
    layout: str | None
    boundary: str
    chains: int | None  # type: ignore[assignment]

    def check(self) -> None:
        super().check()
        _require_counts(self, sample_batch=1)
        _check_finish(self)
        require_positive("smoothing", self.smoothing or 0, or_zero=True)
        if not self.coarse:
            raise Unset("coarse")
        if self.sampler and self.checkpoint is None:
            raise InputError("sampler is for the refinement of a checkpoint")
        if self.report and self.finish != "auto":
            raise InputError("report shows what finish=auto has seen")


@dataclass(kw_only=True)
class Sample(Evaluation):
    checkpoint: str
    model: Part = field(default_factory=dict)
    out: str | None
    beta: float | None = None


@dataclass(kw_only=True)
class Train(Physics, Evaluation):
    model: Part
    schedule: Part
    loss: Any
    """A `Loss`, or the part that names the user's own."""
    data: Data
    steps: int | None
    epochs: int | None
    batch_size: int
    optimizer: NameOrPart
    scheduler: NameOrPart = "one_cycle"
    learning_rate: float
    warmup: float
    clip: float
    log_every: int
    save_every: int
    monitor: Monitor
    trainer: Part
    logger: Part
    callbacks: Part = field(default_factory=dict)
    init: str | None = None
    val_every: int = 100
    betas: list[float] = field(default_factory=list)
    stages: list[Any] = field(default_factory=list)
    tune: float = 0.0

    unstated = MappingProxyType({})  # type: Mapping[str, Any]
    """The settings that no file and no override gave, with their defaults. It is no setting itself."""

    def replace_unstated(self, wanted: Mapping[str, Any]) -> dict[str, Any]:
        """Give other values to those that still have their defaults. Returns the changes."""
        changed: dict[str, Any] = {}
        for key, value in wanted.items():
            group, _, name = key.rpartition(".")
            holder = getattr(self, group) if group else self
            if key in self.unstated and self.unstated[key] == getattr(holder, name) != value:
                setattr(holder, name, changed.setdefault(key, value))
        self.unstated = {**self.unstated, **changed}
        return changed

    def check(self) -> None:
        super().check()
        _require_counts(self, steps=1, epochs=1, batch_size=1, log_every=1, save_every=1, val_every=1)
        _require_counts(self.data, "data.", train=1, val=0, lattices_train=1, lattices_every=2, margin=1)
        _require_counts(self.monitor, "monitor.", every=0, samples=2)
        if not isinstance(self.loss, Loss | dict):
            raise InputError(f"loss holds settings, as in loss._target_=mine.my_loss, not {self.loss!r}")
        if self.epochs is not None:
            self.steps = None
        limits = self.steps, self.epochs, self.trainer.get("max_epochs"), self.trainer.get("max_time")
        if all(limit is None for limit in limits):
            raise InputError("the training has no end: give steps, epochs or trainer.max_time")
        require_positive("learning_rate", self.learning_rate)
        require_positive("tune", self.tune, or_zero=True)
        require_positive("clip", self.clip, or_zero=True)
        if not 0 <= self.warmup < 1:
            raise InputError(f"warmup must be at least 0 and below 1, got {self.warmup}")
        if (self.data.train is None) == (self.data.path is None):
            raise InputError("give either data.train, or data=files with data.path")
        if self.betas and self.data.path is not None:
            raise InputError(
                "betas needs data for each coupling: give EnsembleDataModule a dict of your files"
            )
        if self.betas and self.data.lattices:
            raise InputError("give either betas or data.lattices")


_TEMPLATE = {
    "ckpt_path": "go on with `gaugediff resume <run directory>`, start from weights with init=<checkpoint>, "
    "or judge them with `gaugediff sample checkpoint=<checkpoint>`",
    "debug": "take one step with trainer.fast_dev_run=true, find a NaN with trainer.detect_anomaly=true, "
    "or profile with trainer.profiler=simple",
    "hparams_search": "search with sweep=optuna",
    "trainer": "this command runs in one process, on device=cpu or device=cuda",
}
"""Our ways for the habits of the Lightning-Hydra template."""

_NEVER_NULL = (
    *("action.c1", "fermions.kappa", "fermions.mu", "algorithm.start", "algorithm.winding"),
    *("trainer.accelerator", "loss", "optimizer"),
)

SCHEMAS: dict[str, type[Common]] = {"train": Train, "sample": Sample, "generate": Generate, "refine": Refine}
Settings = TypeVar("Settings", bound=Common)


def keys(schema: type, prefix: str = "") -> list[str]:
    """The dotted names of a schema's settings. That of a part, whose keys are its own, ends in a dot."""
    found = []
    for name, kind in declared_types(schema).items():
        key = prefix + name
        found += [key, *keys(kind, f"{key}.")] if is_dataclass(kind) else [key]  # type: ignore[arg-type]
        if kind == Part or name in ("optimizer", "scheduler", "loss"):
            found.append(f"{key}.")
        if name == "loss":
            found += keys(Loss, "loss.")
    return found


def unknown_setting(key: str, known: Iterable[str]) -> InputError:
    if (ours := _TEMPLATE.get(key.partition(".")[0])) is not None:
        return InputError(f"there is no setting '{key}': {ours}")
    return unknown("setting", key, {name for name in known if not name.endswith(".")})


def _is_score_matching(loss: Any) -> bool:
    """With other settings and no name, it is the loss that the network brings."""
    return isinstance(loss, dict) and loss.keys() <= declared_types(Loss).keys()


def _trainer(arguments: dict[str, Any]) -> dict[str, Any]:
    """Lightning takes text for some numbers, with another meaning, and "false" for true."""
    read = dict(arguments)
    for key in arguments.keys() - {"default_root_dir", "model_registry"} if "_target_" not in read else ():
        value = arguments[key]
        read[key] = _trainer(value) if isinstance(value, dict) else spelled_number(spelled_truth(value))
    return read


def _require_no_nulls(config: dict[str, Any]) -> None:
    """These settings have no declared types, and null would pass for their defaults."""
    for key, value in nodes(config):
        place = ".".join(key)
        chooses = key[-1:] == ("_target_",) or (key[1:] == ("name",) and "_target_" not in config[key[0]])
        if value is None and (chooses or place in _NEVER_NULL):
            raise null_setting(place)


def _scalar(kind: Any, key: str, value: Any) -> Any:
    if kind is str:
        return str(value)
    number = whole_number(value) if kind is int else spelled_number(value)
    if type(number) in (int, kind):
        with suppress(OverflowError):
            return kind(number)
    raise InputError(f"{key}: Value '{value}' is not a {'whole ' * (kind is int)}number")


def _converted(kind: Any, key: str, value: Any) -> Any:
    """A value of the right shape, in its declared type."""
    if kind is bool:
        return truth(key, value)
    if kind is Any or (value is None and NoneType in get_args(kind)):
        return value
    if value is None:
        raise Unset(key) if kind in (int, float, str) and "[" not in key else null_setting(key)
    if kind == Updates:
        return whole_number(value)
    if is_dataclass(kind):
        return _built(kind, value, f"{key}.")
    if kind == Part:
        return {str(name): item for name, item in (_trainer(value) if key == "trainer" else value).items()}
    if get_origin(kind) is list:
        return [
            item if isinstance(item, list) else _converted(get_args(kind)[0], f"{key}[{k}]", item)
            for k, item in enumerate(value)
        ]
    return _scalar((*get_args(kind), kind)[0], key, value)


def _built(schema: Any, values: dict[str, Any], prefix: str = "") -> Any:
    kinds = declared_types(schema) | (
        {"loss": Loss} if _is_score_matching(values.get("loss")) and schema is Train else {}
    )
    for name, value in values.items():
        if name not in kinds:
            raise unknown_setting(f"{prefix}{name}", keys(schema, prefix))
        if (kinds[name] == list[str] or name == "observables") and not isinstance(value, list | dict):
            values[name] = [word.strip() for word in str(value or "").split(",") if word.strip()]
        require_shape(kinds[name], prefix + name, values[name])
    given = {name: _converted(kinds[name], prefix + name, value) for name, value in values.items()}
    for wanted in fields(schema):
        if wanted.name not in given and wanted.default is wanted.default_factory is MISSING:
            raise Unset(prefix + wanted.name)
    return schema(**given)


def _resolved(config: Mapping[str, Any]) -> Any:
    """A copy. OmegaConf is slow, so it sees only a config that needs it."""
    if "${" not in (text := repr(config)) and "???" not in text:
        return plain(config)
    try:
        return OmegaConf.to_container(OmegaConf.create(config), resolve=True, throw_on_missing=True)  # type: ignore[call-overload]
    except RecursionError:  # by way of a key that is itself interpolated
        raise InputError("the interpolations go in a circle") from None
    except MissingMandatoryValue as error:
        raise Unset(str(error.full_key)) from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key or 'config'}: {str(error).splitlines()[0]}") from None


def parse(schema: type[Settings], config: Mapping[str, Any]) -> Settings:
    """Resolve a config, convert it to the schema's types and check its ranges."""
    require_resolvable(config)
    values = _resolved(config)
    _require_no_nulls(values)
    settings: Settings = _built(schema, values)
    settings.check()
    return settings

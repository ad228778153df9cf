"""The typed settings of the commands. Their values are in conf/."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import cache, partial
from types import MappingProxyType
from typing import Annotated, Any, Literal, TypeVar, get_type_hints

from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import AfterValidator, BeforeValidator, ConfigDict, PlainValidator, ValidationError
from pydantic_core import ErrorDetails

from gaugediff.compat import stored
from gaugediff.conversion import Real, Text, Truth, Whole, adapter, complaint, misshapen
from gaugediff.experiment.config.layers import leaves, lookup, words_in
from gaugediff.experiment.config.limits import nodes
from gaugediff.problems import (
    InputError,
    null_setting,
    require_count,
    require_positive,
    unknown,
    whole_number,
)
from gaugediff.values import plain, spelled_number, spelled_truth

TRAINING_FILES = "data.path"
"""As the `reference`, it stands for those files."""


class Unset(InputError):
    """A setting that has no default."""

    def __str__(self) -> str:
        return f"{self.args[0]} must be given, as in {self.args[0]}=..."


# A validator does not know the name of its setting, which `_refusal` puts in the place of `_NAME`.
_NAME = "<setting>"


def _at_least(least: int) -> AfterValidator:
    return AfterValidator(partial(require_count, _NAME, least=least))


def _updates(value: Any) -> Any:
    return value if value == "auto" else require_count(f"{_NAME}, unless auto,", whole_number(value), least=0)


def _extents(value: Any) -> Any:
    if any(isinstance(item, dict) or (key and item is None) for key, item in nodes(value)):
        raise misshapen(_NAME, "extents such as 8x8", value)
    return value


def _for_lightning(arguments: dict[str, Any]) -> dict[str, Any]:
    """The Trainer takes text for some numbers, with another meaning, and "false" for true."""
    read = dict(arguments)
    for key in arguments.keys() - {"default_root_dir", "model_registry"} if "_target_" not in read else ():
        is_share = str(key).startswith(("limit_", "val_check", "overfit", "gradient_"))  # 1.0 and 1 differ
        value = spelled_number(spelled_truth(arguments[key]))
        value = value if is_share else whole_number(value)
        read[key] = _for_lightning(value) if isinstance(value, dict) else value
    return read


def _loss(value: Any) -> Any:
    """With no name, and settings that score matching lacks, it is the loss that the network brings."""
    if not isinstance(value, dict):
        raise InputError(f"loss holds settings, as in loss._target_=mine.my_loss, not {value!r}")
    return adapter(Loss).validate_python(value) if value.keys() <= set(keys(Loss)) else value


Part = dict[Text, Any]
"""`name` and the settings of a registered part, or other settings whose keys are their own."""
NameOrPart = Any
Count = Annotated[Whole, _at_least(1)]
CountOrZero = Annotated[Whole, _at_least(0)]
Several = Annotated[Whole, _at_least(2)]
Positive = Annotated[Real, AfterValidator(partial(require_positive, _NAME))]
PositiveOrZero = Annotated[Real, AfterValidator(partial(require_positive, _NAME, or_zero=True))]
Updates = Annotated[int | Literal["auto"], PlainValidator(_updates)]
Names = Annotated[list[Text], BeforeValidator(words_in)]
Extents = Annotated[Any, AfterValidator(_extents)]


def _require_finish(algorithm: str | None) -> None:
    if algorithm not in ("hmc", "heatbath", None):
        raise unknown("finish_with", algorithm, ("hmc", "heatbath"))


@dataclass(kw_only=True)
class Common:
    __pydantic_config__ = ConfigDict(extra="forbid")

    seed: CountOrZero
    backend: Text
    dtype: Text
    device: Text
    plugins: Names
    overwrite: Truth
    algorithm: Part
    chains: Count
    samples: Count
    lattice: Extents

    def check(self) -> None:
        """What no single setting's type can tell."""


@dataclass(kw_only=True)
class Physics:
    group: Text | None
    dimension: Whole | None
    beta: Real | None
    action: Part = field(default_factory=dict)
    fermions: Part = field(default_factory=dict)


@dataclass(kw_only=True)
class Objective:
    budget: Positive | None


@dataclass(kw_only=True)
class Evaluation(Common):
    sampler: Part
    corrector: Part
    sample_batch: Count
    finish: Updates
    chain: Truth
    test: CountOrZero
    diagnostics: Truth
    observables: Annotated[list[Any], BeforeValidator(words_in)]
    flow: PositiveOrZero
    cache: Text | None
    objective: Objective
    finish_with: Text | None
    finish_limit: Several
    lag: Truth
    reference: Text | None

    def check(self) -> None:
        _require_finish(self.finish_with)
        if self.lag and not (self.test and self.diagnostics):
            raise InputError(
                "lag=true needs a reference and the traces: keep test above 0, and diagnostics=true"
            )
        if self.test == 1:
            raise InputError("test must be 0 or at least 2: one configuration has no spread")


@dataclass(kw_only=True)
class Data:
    """The defaults are for the settings that only the other option of `data` has."""

    train: Count | None = None
    path: Text | None = None
    boundary: Text = "periodic"
    val: CountOrZero | None = None
    lattices: Annotated[list[Any], BeforeValidator(words_in), AfterValidator(_extents)] = field(
        default_factory=list
    )
    lattices_train: Count = 1024
    lattices_every: Several = 8
    window: Extents = None
    margin: Count = 2


@dataclass(kw_only=True)
class Loss:
    noise_steps: Whole
    weight: Text
    target: Text
    times: Text = "uniform"


@dataclass(kw_only=True)
class Monitor:
    every: CountOrZero
    samples: Several
    sampler: Part


@dataclass(kw_only=True)
class Generate(Physics, Common):
    out: Text


@dataclass(kw_only=True)
class Refine(Physics, Common):
    """`lattice` and `chains` are those of the coarse files."""

    coarse: Names
    out: Text
    finish: Updates
    finish_with: Text | None
    finish_limit: Several
    checkpoint: Text | None
    sampler: Part
    smoothing: PositiveOrZero | None
    samples: Count | None  # type: ignore[assignment]
    sample_batch: Count | None
    report: Text | None
    format: Text | None
    precision: Whole | None
    layout: Text | None
    boundary: Text
    chains: Count | None  # type: ignore[assignment]

    def check(self) -> None:
        _require_finish(self.finish_with)
        if not self.coarse:
            raise Unset("coarse")
        if self.sampler and self.checkpoint is None:
            raise InputError("sampler is for the refinement of a checkpoint")
        if self.report and self.finish != "auto":
            raise InputError("report shows what finish=auto has seen")


@dataclass(kw_only=True)
class Sample(Evaluation):
    checkpoint: Text
    model: Part
    out: Text | None
    beta: Real | None


@dataclass(kw_only=True)
class Train(Physics, Evaluation):
    model: Part
    schedule: Part
    loss: Annotated[Any, AfterValidator(_loss)]
    """A `Loss`, or the part that names the user's own."""
    data: Data
    steps: Count | None
    epochs: Count | None
    batch_size: Count
    optimizer: NameOrPart
    scheduler: NameOrPart
    learning_rate: Positive
    warmup: Real
    clip: PositiveOrZero
    log_every: Count
    save_every: Count
    monitor: Monitor
    trainer: Annotated[Part, AfterValidator(_for_lightning)]
    logger: Part
    callbacks: Part = field(default_factory=dict)
    init: Text | None
    val_every: Count
    betas: list[Real]
    stages: list[Any]
    tune: PositiveOrZero

    unstated = MappingProxyType({})  # type: Mapping[str, Any]
    """The settings that no file and no override gave, with their defaults. It is no setting itself."""

    def note_stated(self, names: Iterable[str]) -> None:
        stated = set(names)
        self.unstated = {key: value for key, value in leaves(asdict(self)) if key not in stated}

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
        if self.epochs is not None:
            self.steps = None
        limits = self.steps, self.epochs, self.trainer.get("max_epochs"), self.trainer.get("max_time")
        if all(limit is None for limit in limits):
            raise InputError("the training has no end: give steps, epochs or trainer.max_time")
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


@cache
def keys(schema: type, prefix: str = "") -> list[str]:
    """The dotted names of a schema's settings, without those of its parts."""
    found = []
    for name, kind in get_type_hints(schema).items():
        inner = Loss if name == "loss" else kind
        found += [prefix + name, *(keys(inner, f"{prefix}{name}.") if is_dataclass(inner) else [])]
    return found


def unknown_setting(key: str, known: Iterable[str]) -> InputError:
    if (ours := _TEMPLATE.get(key.partition(".")[0])) is not None:
        return InputError(f"there is no setting '{key}': {ours}")
    return unknown("setting", key, set(known))


def require_text(tree: dict[str, Any], prefix: str = "") -> None:
    """An empty text would pass for a default. Only a user's own class may have a meaning for it."""
    for key, value in tree.items():
        if isinstance(value, dict):
            require_text(value, f"{prefix}{key}.")
        # An empty GAUGEDIFF_CACHE leaves an empty cache in a run's config.yaml.
        ours = f"{prefix}{key}" != "cache" and (key == "_target_" or "_target_" not in tree)
        if ours and isinstance(value, str) and not value.strip():
            raise InputError(f"{prefix}{key} is empty: give it a value, or take it out")


def _require_no_nulls(config: dict[str, Any]) -> None:
    """These settings have no declared types, and null would pass for their defaults."""
    for key, value in nodes(config):
        place = ".".join(key)
        chooses = key[-1:] == ("_target_",) or (key[1:] == ("name",) and "_target_" not in config[key[0]])
        if value is None and (chooses or place in _NEVER_NULL):
            raise null_setting(place)


def _refusal(schema: type, values: dict[str, Any], faults: list[ErrorDetails]) -> InputError:
    """For the first fault. A misspelt name comes before all others, which it may have caused."""
    fault = min(faults, key=lambda fault: fault["type"] != "unexpected_keyword_argument")
    name = ".".join(word for word in fault["loc"] if isinstance(word, str))
    kind, is_item = fault["type"], isinstance(fault["loc"][-1], int)
    if kind == "unexpected_keyword_argument":
        return unknown_setting(name, keys(schema))
    if kind == "value_error":
        return InputError(str(fault["ctx"]["error"]).replace(_NAME, name))
    if is_item and isinstance(fault["input"], list | dict):
        return misshapen(name, "a list of single values", lookup(values, name))
    if is_item:
        return complaint(f"{name}[{fault['loc'][-1]}]", fault)
    if kind == "missing" or (fault["input"] is None and kind in ("int_type", "float_type", "string_type")):
        return Unset(name)
    return complaint(name, fault)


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
    values = _resolved(config)
    _require_no_nulls(values)
    try:
        settings: Settings = adapter(schema).validate_python(stored.settings(schema.__name__.lower(), values))
    except ValidationError as error:
        raise _refusal(schema, values, error.errors()) from None
    settings.check()
    return settings

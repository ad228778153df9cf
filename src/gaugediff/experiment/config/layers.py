"""What the user stated, layer by layer, and what follows from it beyond Hydra's merging.

Hydra lets a preset's plain values beat an option that was typed, so that `sampler=exact` would get the steps
of the preset's ODE. Here an option that a later layer chooses starts from its own file.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.problems import InputError
from gaugediff.values import spelled_number

GLOBAL = "_global_"
PARTS = ("model", "schedule", "sampler", "corrector", "algorithm", "action", "fermions", "logger")
OFF = {"corrector": "none", "logger": "csv", "callbacks": "none", "fermions": "none"}
"""What `~group` and `group=null` choose."""

LENGTH = ("steps", "epochs", "trainer.max_epochs", "trainer.max_time")
"""The settings that a run may change, in order to train longer."""

_ALIASES = {
    "trainer.max_steps": "steps",
    "trainer.num_nodes": "trainer.nodes",
    "trainer.log_every_n_steps": "log_every",
}
_KINETIC = ("sampler", "sampler.stride", "sampler.friction")
_CHOOSING = {
    "optimizer._target_",
    "scheduler._target_",
    "loss._target_",
    "loss.name",
    "monitor.sampler._target_",
}
"""Settings that choose a part without a group, which then starts without the last one's settings."""
_ABSENT = object()


@dataclass(frozen=True)
class Layer:
    """A file or the command line: its dotted settings, its choices, and the groups it leaves to Hydra."""

    values: dict[str, Any]
    chosen: dict[str, Any]
    overridden: set[str] = field(default_factory=set)

    def states(self, key: str) -> bool:
        return key in self.chosen or key in self.overridden or key in self.values


Restart = Callable[[str, Any, Sequence[Layer]], None]


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    both = [key for key in over if isinstance(over[key], Mapping) and isinstance(under.get(key), Mapping)]
    return {**under, **over} | {key: merged(under[key], over[key]) for key in both}


def lookup(tree: Any, key: str, default: Any = None) -> Any:
    for word in key.split("."):
        if not isinstance(tree, Mapping) or word not in tree:
            return default
        tree = tree[word]
    return tree


def assign(tree: dict[str, Any], key: str, value: Any = _ABSENT) -> None:
    """Set a dotted key, or without a value remove it."""
    *parents, last = key.split(".")
    for word in parents:
        if not isinstance(tree.get(word), dict):
            if value is _ABSENT:
                return
            tree[word] = {}
        tree = tree[word]
    if value is _ABSENT:
        tree.pop(last, None)
    else:
        tree[last] = value


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """The tree of dotted settings."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        assign(tree, key, value)
    return tree


def start_files(algorithm: Any) -> str | None:
    """What `algorithm.start` names, unless that is a hot or a cold start."""
    start = lookup(algorithm, "start", "hot")
    return None if start in ("hot", "cold", None) else str(start)


def named_loss(word: str) -> dict[str, str]:
    """`loss: word`, which is a registered name or a function's dotted path."""
    return {"_target_" if "." in word else "name": word}


def listed_observables(tree: Mapping[str, Any]) -> list[Any]:
    """From the settings of one function, or from functions by name."""
    if "_target_" in tree:
        return [dict(tree)]
    return [
        {"name": name} | (dict(node) if isinstance(node, Mapping) else {"_target_": node})
        for name, node in tree.items()
    ]


def settle_layers(
    config: dict[str, Any], layers: Sequence[Layer], tree: Callable[[str, Any], dict[str, Any]]
) -> None:
    """Bring Hydra's merged `config` to what the layers mean. `tree(group, option)` is what an option sets."""
    merged_values = dict(leaves(config))

    def restart(group: str, start: Any, later: Sequence[Layer]) -> None:
        assign(config, group, start)
        for key in (key for layer in later for key in layer.values if key.startswith(f"{group}.")):
            assign(config, key, merged_values.get(key, _ABSENT))

    for place, layer in enumerate(layers):
        later = layers[place:]
        for group, option in layer.chosen.items():
            own = tree(group, option)
            if group == "trainer":  # its options say where to run, and leave a preset's other arguments
                own["trainer"] = {**config.get("trainer", {}), **own["trainer"]}
                if "device" in own and not any("device" in other.values for other in later):
                    config["device"] = own["device"]
            restart(group, own[group], later)
        for key in _CHOOSING & layer.values.keys():
            if isinstance(lookup(config, group := key.rpartition(".")[0]), dict):
                restart(group, {}, later)
    files = start_files(config.get("algorithm")) or lookup(config, "data.path")
    if "coarse" in config or ("beta" in config and "checkpoint" not in config and files):
        _leave_open(config, layers, restart, ("action", "fermions"))
    if "trainer" in config:
        _lengths(config, layers)
        _stages(config, layers)
        _unstated(config, layers, tree, restart)


def _leave_open(
    config: dict[str, Any], layers: Sequence[Layer], restart: Restart, groups: Sequence[str]
) -> None:
    """A checkpoint or files decide these groups and the theory, where no layer does."""
    for key in (*groups, "group", "dimension", "lattice", "beta"):
        if not any(layer.states(key) for layer in layers):
            restart(key, {} if key in groups else None, layers)


def _stages(config: dict[str, Any], layers: Sequence[Layer]) -> None:
    """What a later layer states holds for every stage. Its `init` takes the place of a preset's stages."""
    place = max((k for k, layer in enumerate(layers) if "stages" in layer.values), default=len(layers))
    stated = {
        _ALIASES.get(key, key) for layer in layers[place + 1 :] for key in (*layer.values, *layer.chosen)
    }
    stated |= set(LENGTH[:3]) if stated & set(LENGTH[:3]) else set()
    stated |= {"lattice"} if "dimension" in stated else set()
    stated |= {key.rpartition(".")[0] for key in stated & _CHOOSING}
    if "init" in stated and config.get("init") is not None:
        config["stages"] = []
    if isinstance(stages := config.get("stages"), list) and all(isinstance(stage, dict) for stage in stages):
        config["stages"] = [
            {key: value for key, value in leaves(stage) if not {key, key.partition(".")[0]} & stated}
            for stage in stages
        ]


def _lengths(config: dict[str, Any], layers: Sequence[Layer]) -> None:
    """Lightning's names become ours. The last layer that gives the training's length cancels the others."""
    for theirs, ours in _ALIASES.items():
        stating = [layer for layer in layers if theirs in layer.values or ours in layer.values]
        if (value := lookup(config, theirs, _ABSENT)) is not _ABSENT:
            if stating and stating[-1].values.keys() >= {theirs, ours}:
                raise InputError(f"give either {ours} or {theirs}, not both")
            if not stating or theirs in stating[-1].values:
                assign(config, ours, None if spelled_number(value) == -1 else value)
            assign(config, theirs)
    for layer in reversed(layers):
        named = {_ALIASES.get(key, key): value for key, value in layer.values.items()}
        if any(spelled_number(named.get(key)) not in (None, -1) for key in LENGTH[:3]):
            if "epochs" not in named and "steps" in config:
                config["epochs"] = None
            if "steps" not in named and named.get("epochs") is None:
                config["steps"] = None
            if "trainer.max_epochs" not in named:
                assign(config, "trainer.max_epochs")
            return


def _unstated(
    config: dict[str, Any],
    layers: Sequence[Layer],
    tree: Callable[[str, Any], dict[str, Any]],
    restart: Restart,
) -> None:
    """Defaults that depend on other settings. Those that come from `init` are left open."""

    def stated(key: str) -> bool:
        return any(layer.states(key) for layer in layers)

    if config.get("init") is not None:
        _leave_open(
            config, layers, restart, ("model", "schedule", "sampler", "corrector", "action", "fermions")
        )
    elif config.get("dimension") == 0 and not stated("model"):  # the default network needs a lattice
        restart("model", tree("model", "mlp")["model"], layers)
    elif lookup(config, "model.name") == "conv" and not stated("model"):
        if str(config.get("group")).lower().startswith("u") and not stated("model.channels"):
            restart("model", tree("model", "gated")["model"], layers)
        elif config.get("group") is None and config["model"] == read_yaml(CONF / "model/conv.yaml")[0]:
            config["model"] = {}  # it depends on the group of the files
    if config.get("betas") and not stated("beta"):
        config["beta"] = None
    if lookup(config, "action.name") == "unknown":
        if lookup(config, "sampler.name") == "kinetic" and not any(map(stated, _KINETIC)):
            restart("sampler", tree("sampler", "ode")["sampler"], layers)
        own = stated("loss._target_") or lookup(config, "loss.name", "score_matching") != "score_matching"
        noised_twice = {"loss.weight": "sigma", "loss.target": "noise", "batch_size": 16}
        for key, value in noised_twice.items():
            if not (own or stated(key)):
                assign(config, key, value)

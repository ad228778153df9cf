"""What the user states, in layers: presets, then their own files, then the command line."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

PRESETS = ("experiment", "sweep")
PARTS = ("model", "schedule", "sampler", "corrector", "algorithm", "action", "fermions", "logger")
OFF = {"corrector": "none", "logger": "csv", "callbacks": "none", "fermions": "none"}
"""What `~group` and `group=null` choose."""

LENGTH = ("steps", "epochs", "trainer.max_epochs", "trainer.max_time")
"""The settings that a run may change, in order to train longer."""

ABSENT: Any = ...
"""The value of a setting that is deleted, as by `~sampler.steps`."""


@dataclass(frozen=True)
class Layer:
    values: dict[str, Any] = field(default_factory=dict)
    """By dotted names."""
    chosen: dict[str, Any] = field(default_factory=dict)
    """The option of each group that it chooses, as by `model=unet` or `model.name=unet`. A part that has no
    file, as by `model._target_=...`, has None."""
    overridden: Sequence[str] = ()
    """The groups that a file leaves to Hydra, as by `override /model: unet`."""


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def lookup(tree: Any, key: str, default: Any = None) -> Any:
    for word in key.split("."):
        if not isinstance(tree, Mapping) or word not in tree:
            return default
        tree = tree[word]
    return tree


def assign(tree: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, or remove it if the value is `ABSENT`."""
    word, _, rest = key.partition(".")
    if not rest:
        tree.pop(word, None) if value is ABSENT else tree.update({word: value})
    elif isinstance(tree.get(word), dict):
        assign(tree[word], rest, value)
    elif value is not ABSENT:
        tree[word] = {}
        assign(tree[word], rest, value)


def nested(values: Mapping[Any, Any]) -> dict[str, Any]:
    """The tree of settings whose names may be dotted."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        shared = isinstance(value, dict) and isinstance(lookup(tree, str(key)), dict)
        for name, leaf in leaves(value, f"{key}.") if shared else [(str(key), value)]:
            assign(tree, name, leaf)
    return tree


def words_in(value: Any) -> Any:
    """A list of names, which may be written as one text with commas. Null is an empty one."""
    if isinstance(value, list | dict):
        return value
    return [word.strip() for word in str(value or "").split(",") if word.strip()]


def start_files(algorithm: Any) -> str | None:
    """What `algorithm.start` names, unless that is a hot or a cold start."""
    start = lookup(algorithm, "start", "hot")
    return None if start in ("hot", "cold", None) else str(start)


def spelled_out(values: Mapping[Any, Any]) -> dict[Any, Any]:
    """Without the short forms `loss=word` and `observables.<name>=...`, which adds to that list."""
    full, named = dict[Any, Any](), dict[Any, Any]()
    for key, value in values.items():
        if key == "loss" and isinstance(value, str):
            full["loss._target_" if "." in value else "loss.name"] = value
        elif key == "observables" and isinstance(value, dict):
            named[key] = value
        else:
            (named if str(key).startswith("observables.") and value is not ABSENT else full)[key] = value
    if named:
        tree = nested(named).get("observables", {})
        added = [
            {"name": name} | (node if isinstance(node, dict) else {"_target_": node})
            for name, node in tree.items()
        ]
        full["observables"] = [*words_in(full.get("observables")), *([tree] if "_target_" in tree else added)]
    return full

"""Settings in words: the parts that made a run's samples, and any value as short text."""

import sys
from collections.abc import Mapping
from typing import Any

from gaugediff.analysis.tables import MISSING
from gaugediff.diffusion.loss import BUILT_IN_LOSS, ScoreMatching
from gaugediff.networks.interface import method_of
from gaugediff.registry import parts

NAMING_KEYS = ("name", "_target_")
"""A part has one of these, except that a network's default loss may have neither."""


def name_of(part: object) -> str | None:
    """A part's registered name, or the import path of a user's own."""
    if not isinstance(part, Mapping):
        return None
    return next((str(part[key]) for key in NAMING_KEYS if part.get(key)), None)


def with_steps(part: Mapping[str, Any]) -> str:
    """`ode, 6 steps`."""
    steps = part.get("steps")
    return f"{name_of(part)}" + (f", {steps} step{'s' * (steps != 1)}" if isinstance(steps, int) else "")


def default_loss_of(network: object) -> str:
    """The loss that a network, given by its name or import path, takes unless another one is named."""
    home, _, name = str(network).rpartition(".")
    known = parts("network").get(str(network)) or getattr(sys.modules.get(home), name, None)  # no import
    return method_of(known).loss or BUILT_IN_LOSS


def loss_of(config: Mapping[str, Any]) -> str | None:
    """The name of a training's loss. Sampling from a checkpoint has none."""
    if "loss" not in config:
        return None
    return name_of(config["loss"]) or default_loss_of(name_of(config.get("model")))


def is_in_nats(config: Mapping[str, Any]) -> bool:
    """Whether a training's curves are, as those of any kind of score matching."""
    factory = parts("loss").get(loss_of(config) or BUILT_IN_LOSS)
    return isinstance(factory, type) and issubclass(factory, ScoreMatching)


def parts_sentence(config: Mapping[str, Any]) -> str:
    """The network, the sampler, any corrector and the loss, as far as the settings tell."""
    words = {
        "network": name_of(config.get("model")),
        **{
            kind: with_steps(config[kind])
            for kind in ("sampler", "corrector")
            if name_of(config.get(kind)) not in (None, "none")
        },
        "loss": loss_of(config),
    }
    return " ".join(f"{kind.capitalize()}: {text}." for kind, text in words.items() if text)


def setting_text(value: Any) -> str:
    """A value much as it is typed on the command line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {setting_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(setting_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return MISSING if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

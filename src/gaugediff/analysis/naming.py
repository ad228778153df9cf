"""Settings in words: the parts that made a run's samples, and any value as short text."""

from collections.abc import Mapping
from typing import Any

from gaugediff.analysis.tables import MISSING

NAMING_KEYS = ("name", "_target_")
"""A part has one of these. The built-in loss has neither."""


def name_of(part: object) -> str | None:
    """A part's registered name, or the import path of a user's own."""
    if not isinstance(part, Mapping):
        return None
    return next((str(part[key]) for key in NAMING_KEYS if part.get(key)), None)


def with_steps(part: Mapping[str, Any]) -> str:
    """`ode, 6 steps`."""
    steps = part.get("steps")
    return f"{name_of(part)}" + (f", {steps} step{'s' * (steps != 1)}" if isinstance(steps, int) else "")


def parts_sentence(config: Mapping[str, Any]) -> str:
    """The network, the sampler, any corrector, and the loss if it is the user's own."""
    words = {
        "network": name_of(config.get("model")),
        **{
            kind: with_steps(config[kind])
            for kind in ("sampler", "corrector")
            if name_of(config.get(kind)) not in (None, "none")
        },
        "loss": name_of(config.get("loss")),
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

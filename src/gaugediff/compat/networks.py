"""Up to 0.6, a `Network` had the attributes `latest` and `default_parts` in place of its `method`."""

from collections.abc import Mapping
from typing import Any

_PARTS = ("loss", "sampler")


class FromMethod:
    """Either attribute as the `method` has it, unless a network sets its own."""

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, network: Any, kind: Any) -> Any:
        method = (kind if network is None else network).method
        if self._name == "latest":
            return getattr(method, "latest", 1.0)
        return {part: name for part in _PARTS if (name := getattr(method, part, None))}


def method_changes(network: Any, latest: float) -> dict[str, Any]:
    """What those attributes say, of a network or its class. Any condition then lifted the limit of time."""
    parts = network.default_parts if isinstance(network.default_parts, Mapping) else {}
    changes = {part: parts[part] for part in _PARTS if part in parts}
    if isinstance(network.latest, int | float) and network.latest != latest:
        changes |= {"latest": min(network.latest, 1), "completed_by": network.condition_names, "halvings": 1}
    return changes | ({"cuts_windows": True} if parts.get("loss") == "cascade" else {})

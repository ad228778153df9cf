"""Where gaugediff's own parts are. The registry asks for them on first use, and knows no module's name."""

import pkgutil
from functools import cache
from importlib import import_module

_HOMES = {
    "action": ["physics"],
    "term": ["physics"],
    "observable": ["physics"],
    "algorithm": ["montecarlo"],
    "network": ["networks", "multiscale"],
    "schedule": ["diffusion"],
    "loss": ["diffusion", "multiscale"],
    "sampler": ["diffusion", "multiscale"],
    "corrector": ["diffusion"],
    "field method": ["compat.names"],
    "moved name": ["compat.names"],
}


@cache
def load(kind: str) -> None:
    """Import the modules that register the parts of a kind."""
    for home in (import_module(f"gaugediff.{name}") for name in _HOMES[kind]):
        for module in pkgutil.iter_modules(getattr(home, "__path__", [])):
            if not module.name.startswith("_"):  # those hold no parts
                import_module(f"{home.__name__}.{module.name}")

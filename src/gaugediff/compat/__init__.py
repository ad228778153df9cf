"""All that exists only for earlier releases. Each entry names the last release that it serves.

`stored` brings their files and seeds up to date, and `networks` their networks. Those two import nothing, so
every layer may use them. `names` keeps the names that their programs import. It stands above all layers, and
is loaded on first use.

The releases before 0.7 all called themselves 0.1.0, and were numbered afterwards:

    release  commit   checkpoint format
    0.1      226ad5b  1
    0.2      f767a20  2
    0.3      84aac3b  3
    0.4      0cbd551  3
    0.5      400b47f  4
    0.6      0dd564b  4
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gaugediff.compat import stored

__all__ = ["stored"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Up to 0.6, this module was `names`."""
        if name.startswith("_"):
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        names = import_module(f"{__name__}.names")
        return names if name == "names" else getattr(names, name)

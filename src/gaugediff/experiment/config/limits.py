"""Limits on settings, far above real use. Beyond them the parsers hang or overflow the stack."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

from gaugediff.problems import InputError, shortened

FILE_BYTES = 2**20
VALUES = 5000
"""In a file, on a command line or in a whole config, with every alias and interpolation written out."""
ITEMS = 1000
"""In one list."""
DEPTH = 20
"""Levels of settings, of brackets, of interpolations, or of files that include each other."""
CHARACTERS = 10_000
"""In one value."""
DIGITS = 100
JOBS = 10_000
"""In a sweep over a grid."""

_REFERENCE = re.compile(
    r"\$\{\s*(?:oc\.(?:select|deprecated|dict\.values):\s*['\"]?)?([\w.\[\]/-]+)['\"]?\s*[,}]"
)

Key = tuple[str, ...]


def fault_of_text(text: str) -> str | None:
    """What keeps a parser from reading a value."""
    if len(text) > CHARACTERS:
        return f"has over {CHARACTERS} characters"
    if re.search(rf"[0-9]{{{DIGITS + 1}}}", text):
        return f"has a number of over {DIGITS} digits"
    steps = (1 if bracket in "[{(" else -1 for bracket in re.findall(r"[][{}()]", text))
    if max(accumulate(steps, lambda depth, step: max(0, depth + step), initial=0)) > DEPTH:
        return f"is nested over {DEPTH} deep"
    return None


def _fault_of_argument(argument: str) -> str | None:
    if argument.count(",") >= ITEMS:
        return f"lists over {ITEMS} items"
    if argument.partition("=")[0].count(".") >= DEPTH:
        return f"is nested over {DEPTH} deep"
    return fault_of_text(argument)


def require_modest_arguments(arguments: Sequence[str]) -> None:
    for argument in arguments:
        if fault := _fault_of_argument(argument):
            raise InputError(f"{shortened(argument)} {fault}")
    if len(arguments) > ITEMS or sum(1 + argument.count(",") for argument in arguments) > VALUES:
        raise InputError(f"the command line has over {ITEMS} settings, or over {VALUES} values")


def nodes(tree: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """The tree and all that it holds, each with its place."""
    yield key, tree
    for name, branch in _branches(tree):
        yield from nodes(branch, (*key, str(name)))


def _branches(tree: Any) -> Sequence[tuple[Any, Any]]:
    return list(
        tree.items() if isinstance(tree, Mapping) else enumerate(tree) if isinstance(tree, list) else ()
    )


def _references(key: Key, text: str) -> Iterator[Key]:
    for reference in _REFERENCE.findall(text):
        ups = len(reference) - len(reference.lstrip("."))
        yield (*(key[:-ups] if ups else ()), *re.findall(r"[^.\[\]]+", reference))


def require_resolvable(config: Mapping[str, Any]) -> None:
    """Count what the interpolations stand for, since OmegaConf works each one out anew at every use."""
    found, count = dict(nodes(config)), 0

    def visit(key: Key, chain: tuple[Key, ...]) -> None:
        nonlocal count
        value, count = found[key], count + 1
        if count > VALUES:
            raise InputError(f"with their interpolations written out, the settings have over {VALUES} values")
        for name, _ in _branches(value):
            visit((*key, str(name)), chain)
        if not isinstance(value, str) or "${" not in value:
            return
        if key in chain:
            loop = " -> ".join(".".join(link) for link in (*chain[chain.index(key) :], key))
            raise InputError(f"the interpolations go in a circle: {loop}")
        if len(chain) >= DEPTH:
            raise InputError(f"{'.'.join(chain[0])} leads through over {DEPTH} interpolations")
        for target in _references(key, value):
            if target in found:
                visit(target, (*chain, key))

    visit((), ())

"""The gauge actions by name: the built-in ones, and those that a user has registered."""

import inspect
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

from gaugediff.fields.group import Group
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.physics.differentiated import Differentiated
from gaugediff.physics.improved import Improved
from gaugediff.physics.terms import LinkTrace, Term
from gaugediff.physics.wilson import Plaquettes
from gaugediff.problems import InputError, require_finite, unknown
from gaugediff.registry import Choice, Part, as_part, canonical, parts
from gaugediff.values import plain, spelled_number

C1 = {"wilson": 0.0, "symanzik": -1 / 12, "iwasaki": -0.331, "dbw2": -1.4088}
RECTANGLES = "rectangles"
"""The name of an action with any other c1."""
WILSON, UNKNOWN = {"name": "wilson"}, {"name": "unknown"}
BUILT_IN = (*C1, RECTANGLES, "unknown")


def kind_of(name: object) -> str | None:
    """What a user's function is registered as: a whole "action", or a "term" beside the plaquettes."""
    if name in BUILT_IN:
        return None
    for kind in ("action", "term"):
        if isinstance(name, str) and name in parts(kind):
            return kind
    raise unknown("action", name, [*BUILT_IN, *parts("action"), *parts("term")])


def _own_settings(kind: str, settings: Part) -> Part:
    """With the function's defaults filled in, since they are part of the theory."""
    name = settings["name"]
    _, *parameters = inspect.signature(parts(kind)[name]).parameters.values()
    own = {p.name: p.default for p in parameters if p.name != "beta"} | {"name": name}
    for key in settings.keys() - own.keys():
        raise unknown(f"setting of the action {name},", key, own.keys() - {"name"})
    filled = canonical(kind, own | settings)
    for key, value in filled.items():
        if not isinstance(value, numbers.Real | str | list | None):
            raise InputError(f"the action {name} needs a plain value for its setting '{key}'")
    return {"name": name} | filled


def canonical_action(choice: Choice) -> Part:
    """One spelling for each action."""
    settings = WILSON | plain(as_part(choice))
    if (c1 := spelled_number(settings.pop("c1", None))) is not None:
        settings["c1"] = c1
    name, kind = settings["name"], kind_of(settings["name"])
    if kind == "action":
        return _own_settings(kind, settings)
    if name == RECTANGLES and "c1" not in settings:
        raise InputError(f"action={RECTANGLES} needs action.c1")
    c1 = 0.0 if name == "unknown" else require_finite("action.c1", settings.pop("c1", C1.get(name, 0.0)))
    shape = {"c1": c1} if c1 else {}
    if kind == "term":
        return _own_settings(kind, settings) | shape
    for key in settings.keys() - {"name"}:
        raise unknown(f"setting of the action {name},", key, [] if name == "unknown" else ["c1"])
    if name == "unknown":
        return dict(UNKNOWN)
    return {"name": next((known for known in C1 if C1[known] == c1), RECTANGLES)} | shape


def describe(action: Mapping[str, Any]) -> str:
    name = action["name"]
    settings = ", ".join(f"{key} = {value}" for key, value in action.items() if key != "name")
    if name in C1 or name == "unknown":
        return f"{name.upper() if name == 'dbw2' else name.capitalize() if name in C1 else name} action"
    return (f"action {name}" if name != RECTANGLES else "improved action") + f" ({settings})" * bool(settings)


def action_terms(action: Mapping[str, Any], group: Group, lattice: Lattice, beta: float) -> tuple[Term, ...]:
    settings = dict(action)
    name = settings.pop("name")
    kind, terms, coupling = kind_of(name), list[Term](), beta / group.n
    if kind != "action":
        if (c1 := settings.pop("c1", 0.0)) and min(lattice.extents) < 3:
            raise InputError(
                f"rectangles need extents of at least 3, or they hold a link twice: got {lattice}"
            )
        terms.append(
            Improved(coupling, c1)
            if c1
            else LinkTrace(coupling)
            if lattice == MATRIX
            else Plaquettes(coupling)
        )
    if kind is not None:
        function = parts(kind)[name]
        settings |= {"beta": beta} if "beta" in inspect.signature(function).parameters else {}
        terms.append(Differentiated(name, partial(function, **settings)))
    return tuple(terms)

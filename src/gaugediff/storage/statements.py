"""What the headers of other programs state of a theory, and how a claim can differ from what files state.

A header is weaker than the theory that we record: tmLQCD's names no clover term and no number of flavours,
and holds the input's kappa even in a run without quarks.
"""

import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gaugediff.physics.actions import C1, RECTANGLES, UNKNOWN, WILSON, canonical_action, describe
from gaugediff.physics.dirac import Fermions
from gaugediff.storage.binary import parse_beta
from gaugediff.storage.source import Source

HEADER = "header_entries"
"""The attribute with a header's entries. Where it is present, the attribute `theory` follows from them."""
_PRINTED = 1e-6  # headers have as few as six decimals
_DEFAULT_QUARKS = {(0.125, 0.0), (0.125, 0.006)}  # kappa and mu of tmLQCD and of CL2QCD
_HEAVY = ("mubar", "epsilonbar")
_ENTRY = re.compile(r"<([\w:]{1,40})>([^<=\n]{1,200})</|\b([\w.]{1,40}) {0,9}= {0,9}([^<\n\0]{1,200})")
_TELLING = re.compile(r"(?i)beta|^ensemble_?(label|id)$|^(gauge|action)\.description$|lfn$|^(info|title)$")
_IN_A_LABEL = re.compile(r"(?i)(?:beta[ =:_]{0,3}|(?<![a-z])b)(\d{1,3})[.p](\d{1,9})")


def xlf_entry(text: str, name: str) -> str | None:
    """From a record `xlf-info`, in plain text or in XML."""
    match = re.search(rf"(?<![\w*]){name} *= *([^\s,\0]+)|<{name}>\s*([^\s<]+)", text)
    return match and (match[1] or match[2])


def _xlf_numbers(path: Path, text: str) -> dict[str, float]:
    numbers = {}
    for name in ("c2_rec", "kappa", "mu", *_HEAVY):
        if word := xlf_entry(text, name):
            try:
                numbers[name] = float(word)
            except ValueError:
                numbers[name] = math.nan
    if not numbers.get("kappa", 0):  # the masses are then the result of a division by zero
        numbers = {name: numbers[name] for name in ("c2_rec", "kappa") if name in numbers}
    if not all(map(math.isfinite, numbers.values())) or numbers.get("kappa", 0) < 0:
        warnings.warn(f"{path}: ignoring the header's {numbers}", stacklevel=2)
        return {}
    return numbers


def state_xlf(source: Source, path: Path, text: str) -> None:
    """tmLQCD's beta, kappa and mu are ours, and its c2_rec is our c1."""
    source.beta = parse_beta(path, xlf_entry(text, "beta"))
    if not (header := _xlf_numbers(path, text)):
        return
    c1, quarks = header.get("c2_rec", 0.0), (header.get("kappa", 0.0), header.get("mu", 0.0))
    action = canonical_action({"c1": next((x for x in C1.values() if abs(x - c1) < _PRINTED), c1)})
    theory: dict[str, Any] = {
        "group": source.group.name,
        "lattice": list(source.lattice.extents),
        "beta": source.beta,
    }
    if quarks in _DEFAULT_QUARKS and "hmcversion" in text:
        header = {"c2_rec": c1}
        warnings.warn(
            "the header's kappa = 0.125 is a default that runs without quarks have too, and is not used",
            stacklevel=1,
        )
    elif quarks[0]:
        theory["fermions"] = Fermions(*quarks).to_dict()
    source.attributes = {"theory": theory | ({} if action == WILSON else {"action": action}), HEADER: header}


def state_milc(source: Source, path: Path, text: str) -> None:
    """MILC describes its action in words. Its beta is ours only for the plaquette action."""
    entries = dict(re.findall(r'\b((?:action|gauge)\.\w{1,20}) {0,9}= {0,9}"?([^"<\n]{0,200})', text))
    action, gauge = (entries.get(f"{part}.description", "").strip() for part in ("action", "gauge"))
    if action.lower() == "pure gauge" and gauge.lower().startswith("one plaquette"):
        source.beta = source.beta or parse_beta(path, entries.get("gauge.beta11", "").strip())
    elif "fermion" in action.lower() or "symanzik" in gauge.lower():
        source.attributes = {HEADER: {"description": f"{action}: {gauge}"}}


def state_remarks(source: Source, text: str) -> None:
    """A label is never taken for beta, but one with another number puts the stated beta in doubt."""
    found = {}
    for match in _ENTRY.finditer(text):
        key, value = match[1] or match[3], "".join(filter(str.isprintable, match[2] or match[4])).strip()
        names_beta = "beta" in key.lower() or _IN_A_LABEL.search(value)
        if names_beta or (_TELLING.search(key) and re.search(r"\d|descr", key + value)):
            found[f"{key} = {value}"] = not names_beta
    source.remarks = sorted((line for line in found if "gaugediff" not in line), key=found.__getitem__)
    for line in source.remarks:
        if source.beta is not None and _has_other_beta(line, source.beta):
            source.attributes[HEADER] = source.attributes.get(HEADER, {}) | {"label": line}


def _has_other_beta(line: str, beta: float) -> bool:
    """To the digits that the label has."""
    numbers = _IN_A_LABEL.findall(line.partition("=")[2])
    return bool(numbers) and all(abs(float(f"{a}.{b}") - beta) > 0.49 * 10 ** -len(b) for a, b in numbers)


def doubt_of_beta(source: Source) -> str | None:
    """Why the files' beta cannot be taken for that of a theory."""
    header = source.attributes.get(HEADER, {})
    if "description" in header:
        return "describe an action that gaugediff does not have"
    if source.beta is None:
        return "leave it open"
    return f"state beta = {source.beta:g}, and have another in a label" if "label" in header else None


def quoted(source: Source) -> str:
    """The first few `remarks`, or what a conversion has kept of them."""
    header = source.attributes.get(HEADER, {})
    lines = source.remarks or [header[key] for key in ("description", "label") if key in header]
    return "; ".join(f"'{line[:80]}'" for line in lines[:3])


def xlf_lines(source: Source, beta: float | None) -> str:
    """What `xlf-info` can hold of a source's theory."""
    if "theory" not in source.attributes or not fits_xlf(source):
        return "" if beta is None else f" beta = {beta}\n"
    quarks, header = source.dynamics.get("fermions", {}), source.attributes.get(HEADER, {})
    numbers = {"beta": beta, "kappa": quarks.get("kappa", 0.0), "mu": quarks.get("mu", 0.0)}
    numbers |= {"c2_rec": source.dynamics.get("action", {}).get("c1", 0.0)}
    lines = [", ".join(f"{name} = {value}" for name, value in numbers.items() if value is not None)]
    return "".join(
        f" {line}\n" for line in lines + [f"{key} = {header[key]}" for key in _HEAVY if key in header]
    )


def fits_xlf(source: Source) -> bool:
    return source.dynamics.get("action", WILSON).get("name") in (*C1, RECTANGLES)


def _same(kind: str, first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """Two actions or two sets of fermions, to the digits of a header. The flavours have both signs of mu."""
    if not first or not second or first == second:
        return first == second
    if kind == "fermions":
        pairs = [(abs(first.get(key, 0)), abs(second.get(key, 0))) for key in ("kappa", "mu")]
    elif {first.get("name"), second.get("name")} <= {*C1, RECTANGLES}:
        pairs = [(first.get("c1", 0), second.get("c1", 0))]
    else:
        return False
    return all(abs(a - b) < _PRINTED for a, b in pairs)


def parts_of(theory: Mapping[str, Any]) -> dict[str, Any]:
    """The action and the fermions, with what a stored theory means by leaving them out."""
    return {"action": theory.get("action", WILSON), "fermions": theory.get("fermions")}


def same_dynamics(first: Source, second: Source) -> bool:
    return all(
        _same(kind, x, parts_of(second.dynamics)[kind]) for kind, x in parts_of(first.dynamics).items()
    )


def _in_words(kind: str, part: Mapping[str, Any] | None) -> str:
    if kind == "fermions":
        return str(Fermions.parse(part) or "no fermions")
    return f"the {describe(part or WILSON)}"


def differences(source: Source, claimed: Mapping[str, Any]) -> dict[str, str]:
    """In words, each of a `claimed` beta, action and fermions that is not what the files state."""
    found, beta = {}, claimed.get("beta")
    if beta is not None and source.beta is not None and not math.isclose(source.beta, beta, rel_tol=1e-5):
        found["beta"] = f"the files state beta = {source.beta:g}, not {beta:g}"
    stated = parts_of(source.dynamics)
    if "theory" in source.attributes and UNKNOWN not in (stated["action"], claimed.get("action")):
        for kind, part in stated.items():
            if kind in claimed and not _same(kind, part, claimed[kind]):
                found[kind] = f"the files state {_in_words(kind, part)}, not {_in_words(kind, claimed[kind])}"
    header = source.attributes.get(HEADER, {})
    if "description" in header and beta is not None:
        found["header"] = f"the files state an action that gaugediff does not have ({header['description']})"
    if any(header.get(name) for name in _HEAVY) and claimed.get("fermions"):
        found["header"] = "the files state a further, heavy doublet of quarks, which gaugediff does not have"
    return found


def object_to(source: Source, claimed: Mapping[str, Any], consequence: str) -> None:
    """Warn of the `differences`, where another theory may well be meant."""
    if found := differences(source, claimed):
        warnings.warn(f"{'; '.join(found.values())}: {consequence}", stacklevel=2)

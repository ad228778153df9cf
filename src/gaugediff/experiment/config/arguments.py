"""The command line as people type it, made into overrides that Hydra accepts. Hydra's parser reads them."""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Glob, Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.extras import require_extra
from gaugediff.experiment.config.files import PATHS
from gaugediff.experiment.config.layers import PRESETS, leaves
from gaugediff.experiment.config.limits import JOBS, require_modest_arguments
from gaugediff.experiment.config.schema import SCHEMAS, keys, unknown_setting
from gaugediff.problems import InputError, shortened

_EXTRAS = {"sweep=optuna": "optuna", "hydra/sweeper=optuna": "optuna", "hydra/launcher=s": "slurm"}

Assignment = tuple[str, str, str | None]
_DEVICES: dict[tuple[str, str | None], Assignment] = {
    (key, word): ("", "device", device)
    for key in ("trainer", "trainer.accelerator")
    for word, device in (("cpu", "cpu"), ("gpu", "cuda"), ("cuda", "cuda"))
}


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


@cache
def parsed(override: str) -> Override:
    try:
        return _parser().parse_override(override)
    except HydraException as error:
        raise InputError(f"{override.lstrip('+')} cannot be read: {error}") from None


def quoted(text: object) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def written(value: Any) -> str:
    """A plain value in Hydra's grammar."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{written(item)}' for key, item in value.items())}}}"
    return "null" if value is None else quoted(value) if isinstance(value, str) else str(value)


def _value(text: str) -> Any:
    """What Hydra makes of a value, or None if that is outside its grammar."""
    with suppress(InputError):
        return parsed(f"key={text}").value()
    return None


def _words(text: str) -> list[str]:
    """Comma-separated names, which unlike Hydra's may hold any other character without quotes."""
    inner = re.sub(r"^choice\((.*)\)$|^\[(.*)\]$", lambda match: match[1] or match[2] or "", text.strip())
    found = re.findall(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))""", inner)
    return [word for word in ("".join(groups).strip() for groups in found) if word]


def _steps(key: str, sweep: RangeSweep) -> list[Any]:
    """Without its end, as in Python. Hydra's binary fractions let 1.3 into range(1,1.3,0.1)."""
    start, stop, step = (Decimal(str(number)) for number in (sweep.start, sweep.stop, sweep.step))
    span = (stop - start) / step if step and all(x.is_finite() for x in (start, stop, step)) else 0
    if not 0 < span <= JOBS:
        many = f"over {JOBS}" if span > 0 else "no"
        raise InputError(f"{key}=range({sweep.start},{sweep.stop},{sweep.step}) has {many} values")
    whole = all(isinstance(number, int) for number in (sweep.start, sweep.stop, sweep.step))
    values = [start + k * step for k in range(int(span) + (span % 1 > 0))]
    return [int(value) if whole else float(value) for value in values]


def _options(catalogue: Catalogue, group: str, text: str) -> str:
    value, known = _value(text), catalogue.options(group)
    words = _steps(group, value) if isinstance(value, RangeSweep) else _words(text)
    if isinstance(value, ChoiceSweep) and not value.simple_form:
        words = [word.text if isinstance(word, QuotedString) else word for word in value.list]
    if text.startswith("[") and group != "callbacks":
        raise InputError(f"{group} takes one option, not a list; under -m, write a,b without brackets")
    if isinstance(value, Glob) and not (words := value.filter(known)):
        raise InputError(f"{group}={text} matches none of {', '.join(known)}")
    names = [catalogue.option(group, str(word)) for word in words]
    if text.startswith("["):
        return written(names)
    return ",".join(name if name.isidentifier() and name.isascii() else quoted(name) for name in names)


def _spelled(key: str, text: str, multirun: bool, searching: bool) -> str:
    """A setting's value, or under -m its values."""
    if text == "null" or (text[0] in "'\"" and key != "plugins"):
        return text
    if key == "coarse" and text.startswith(("['", '["')):  # a glob may have brackets too
        return text
    if key in ("coarse", "plugins") or (key == "observables" and "{" not in text):
        return written(_words(text))
    value = _value(text)
    if key in (*PATHS, "algorithm.start") or (value is None and not text.isascii()):
        return ",".join(map(quoted, _words(text) if multirun and "," in text and key != "cache" else [text]))
    if key in ("lattice", "data.window") and not multirun:
        return quoted(text)
    if isinstance(value, RangeSweep) and (steps := _steps(key, value)) and not searching:  # Optuna needs it
        return f"{'shuffle' if value.shuffle else 'choice'}({','.join(map(written, steps))})"
    return text


def _assignments(argument: str) -> Iterator[Assignment]:
    """(sign, key, value). Several come from `key={a:1,b:2}`. `wandb agent` writes `--key=<Python>`."""
    match = re.fullmatch(r"(--|~|\+{0,2})([^=\s]+)(?:=(.+))?", argument, re.DOTALL)
    if match is None or (match[3] is None and match[1] != "~"):
        raise InputError(f"'{argument}' is not a setting: write name=value, without spaces around '='")
    sign, key, text = match[1].strip("-"), match[2], match[3]
    value = _value(text) if text and text.startswith("{") else None
    if match[1] == "--" and (text == "None" or text.startswith("{")):
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            value = ast.literal_eval(text)
            text = "null" if value is None else text
    if isinstance(value, dict) and value and not key.startswith("hydra") and sign != "~":
        yield from ((sign, name, written(leaf)) for name, leaf in leaves(value, f"{key}."))
    else:
        yield sign, key, text


def _setting(catalogue: Catalogue, sign: str, key: str, text: str | None) -> str:
    """`text` is in Hydra's grammar."""
    known = keys(SCHEMAS[catalogue.command])  # type: ignore[arg-type]
    if not key.startswith(("hydra.", "hydra/")):
        if key.partition(".")[0] not in known and not catalogue.options(key):
            raise unknown_setting(key, [*known, *catalogue.groups])
        if sign == "~" and text is None and key in known:  # it cannot be absent, but perhaps null
            sign, text = "", "null"
        if sign != "~":  # a sweeper tells settings apart by their signs too, and a search has ++model.width
            sign = "++" * ("." in key)
    return f"{sign}{key}" if text is None else f"{sign}{key}={text}"


def translate(
    catalogue: Catalogue, arguments: Sequence[str], multirun: bool = False, searching: bool = False
) -> list[str]:
    """Quote paths, settle the spelling of options, expand sweeps, and refuse unknown names."""
    require_modest_arguments(arguments)
    assignments = [found for argument in arguments for found in _assignments(argument)]
    if "trainer" not in catalogue.groups:  # the words that trained a model also say where to sample it
        assignments = [_DEVICES.get((key, text), (sign, key, text)) for sign, key, text in assignments]
    given = {key: text for sign, key, text in assignments if sign != "~"}
    catalogue.open_names |= "plugins" in given
    if given.get("experiment") not in (None, "null"):  # it may name the plugins
        _options(catalogue, "experiment", str(given["experiment"]))
    if all(given.get(key) not in (None, "null") for key in ("steps", "epochs")):
        raise InputError("give either steps or epochs, not both")
    overrides = list[str]()
    for sign, key, text in assignments:
        for start, extra in _EXTRAS.items():
            if f"{key}={text}".startswith(start):
                require_extra(extra)
        if key not in catalogue.groups:
            spelled = text and _spelled(key, text, multirun, searching)
            overrides.append(_setting(catalogue, sign, key, spelled))
        elif key in PRESETS and (sign == "~" or text == "null"):
            overrides = [other for other in overrides if not other.startswith(f"{key}=")]
        else:
            chosen = _options(catalogue, key, text or "null")
            overrides.append(f"{key}={catalogue.option(key, 'null') if sign == '~' else chosen}")
    sweeps = filter(Override.is_discrete_sweep, map(parsed, overrides if multirun and not searching else ()))
    if math.prod(len(list(sweep.sweep_iterator())) for sweep in sweeps) > JOBS:
        raise InputError(f"the sweep has over {JOBS} jobs")
    return overrides


def first_job(overrides: Sequence[str]) -> list[str]:
    """Overrides without sweeps: the first choice of each list, and no intervals."""
    first = []
    for text in overrides:
        override = parsed(text)
        if override.is_discrete_sweep():
            first.append(f"{override.get_key_element()}={next(override.sweep_string_iterator())}")
        elif not override.is_sweep_override():
            first.append(text)
    return first


def require_single(overrides: Sequence[str], remedy: str) -> None:
    for text in overrides:
        if parsed(text).is_sweep_override():
            raise InputError(f"{shortened(text.lstrip('+'))} lists several values: {remedy}")

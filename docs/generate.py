"""Writes api.md and settings.md from the code and from conf/: python docs/generate.py"""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import gaugediff
from gaugediff import cascade, nn, training
from gaugediff.analysis.finish.convergence import Convergence, Watched
from gaugediff.analysis.verdict import Verdict
from gaugediff.diffusion.drawing import SampleSet
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.score import Score
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.fields.group import Group
from gaugediff.montecarlo.evolution import Evolution
from gaugediff.registry import parts

_NOTE = "<!-- `python docs/generate.py` writes this page from {}. -->\n"
_COMMON = ('"auto", "numba"', "Without one, it is drawn", "Decides", 'Such as "u2"')
"""How those meanings of `backend`, `seed` and `group` begin that the top of the page gives once."""
_INTERNAL = {(ScoreModel, "method"), (Group, "special")}
_RETURNED = {
    "Model": ScoreModel,
    "Group": Group,
    "Samples": SampleSet,
    "Verdict": Verdict,
    "Evolution": Evolution,
    "Convergence": Convergence,
    "Watched": Watched,
}
_PROPERTIES: dict[Any, tuple[str, ...]] = {
    Convergence: ("updates", "is_done", "start_bias", "bound", "inherited")
}
_METHODS: dict[Any, tuple[str, ...]] = {
    gaugediff.Theory: ("action", "force", "schwinger_dyson", "on", "at"),
    ScoreModel: ("sample", "score", "velocity", "noise", "log_prob", "given"),
    Group: ("exp", "log", "gaussian_like", "haar"),
    nn.Network: ("adapt_to",),
    Verdict: ("to_dict",),
}
_KINDS = {
    "model": "network",
    "schedule": "schedule",
    "sampler": "sampler",
    "corrector": "corrector",
    "algorithm": "algorithm",
}
_FILES = {
    "All commands": "common",
    "train": "train",
    "train, with `data=montecarlo`": "data/montecarlo",
    "train, with `data=files`": "data/files",
    "train and sample": "evaluation",
    "sample": "sample",
    "generate": "generate",
    "refine": "refine",
}

_FURTHER = {
    "algorithm": [
        [
            "`algorithm.thermalisation`",
            "`auto`",
            "[updates](generate.md#setting-the-lengths) that are discarded",
        ],
        ["`algorithm.spacing`", "`auto`", "updates from one stored configuration of a chain to the next"],
        [
            "`algorithm.start`",
            "`hot`",
            "where the chains start: hot, cold, or [your files](generate.md)",
        ],
        ["`algorithm.winding`", "`false`", "add moves that change the charge, for U(N) in two dimensions"],
    ],
    "action": [
        [
            "`action.c1`",
            "that of the option",
            "the [coefficient of the rectangles](theories.md#improved-actions)",
        ]
    ],
}
"""Settings that every option of a group takes, and that no signature shows."""


def _table(headings: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, ["---"] * len(headings), *rows))


def _list(items: dict[str, str]) -> str:
    return "".join(f"- `{name}`: {' '.join(meaning.split())}\n" for name, meaning in items.items())


def _call(name: str, function: Callable[..., Any]) -> str:
    whole = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty)
        for p in whole.parameters.values()
        if p.name not in ("self", "args", "kwargs")
    ]
    return f"{name}{whole.replace(parameters=bare, return_annotation=whole.empty)}"


def _text(value: object) -> Iterator[str]:
    """A docstring, with its arguments as a list."""
    prose, _, arguments = (inspect.getdoc(value) or "").partition("\nArgs:\n")
    found = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", arguments, re.MULTILINE))
    yield f"{prose.strip()}\n"
    if own := {name: text for name, text in found.items() if not text.startswith(_COMMON)}:
        yield _list(own)


def _members(kind: type) -> dict[str, str]:
    """The public attributes that have a docstring, and the chosen properties."""
    (definition,) = ast.parse(inspect.getsource(Score if kind is ScoreModel else kind)).body
    found = {
        ast.unparse(field.target): ast.literal_eval(note.value)
        for field, note in pairwise(getattr(definition, "body", []))
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr)
    }
    found |= {name: inspect.getdoc(getattr(kind, name)) for name in _PROPERTIES.get(kind, ())}
    return {
        f".{name}": text for name, text in found.items() if name[0] != "_" and (kind, name) not in _INTERNAL
    }


def _entry(name: str, value: Any, built: bool = True) -> Iterator[str]:
    yield f"### {name}\n"
    if built and not (isinstance(value, type) and issubclass(value, Exception)):
        yield f"```text\n{textwrap.fill(_call(name, value), 80, subsequent_indent='    ')}\n```\n"
    yield from _text(value)
    if isinstance(value, type) and (members := _members(value)):
        yield _list(members)
    for method in _METHODS.get(value, ()):
        first, *rest = _text(getattr(value, method))
        yield from (f"**`{_call(f'.{method}', getattr(value, method))}`** {first}", *rest)


def api() -> Iterator[str]:
    yield _NOTE.format("the docstrings")
    yield "# API reference\n"
    yield (
        "Links are complex tensors [`(B, *L, D, N, N)`](conventions.md#fields). `backend` is one of\n"
        '[these](gpus.md#choosing-the-device-and-the-backend). A `group` is a name such as `"u2"`.\n'
        "Without one, `flow` and `smear` tell U(N) from SU(N) by the determinants.\n"
        "A `seed` that is `None` is drawn from torch's global generator.\n"
    )
    for package in (gaugediff, nn, cascade, training):
        yield f"## {package.__name__}\n"
        for name in package.__all__:
            if not inspect.ismodule(value := getattr(package, name)):
                yield from _entry(name, value)
    yield "## Returned objects\n"
    for name, kind in _RETURNED.items():
        yield from _entry(name, kind, built=False)


def _quoted(comment: str) -> str:
    """With the names of settings as code. Markdown would make `_target_` italic."""
    return re.sub(r"(?<![\w`])\w*(?:[a-z][._=][a-z]|_target_)(?:[\w.=]*\w)?", r"`\g<0>`", comment)


def _commented(path: Path) -> list[list[str]]:
    """The settings of a file that have a comment."""
    rows, section = [], ""
    for line in path.read_text(encoding="utf-8").splitlines():
        if match := re.fullmatch(r"( *)(\w+):(?: ([^ ].*?))?(?:  # (.*))?", line):
            indent, key, value, meaning = match.groups()
            section = section if indent else "" if value else f"{key}."
            prefix = "data." if path.stem == "montecarlo" else section
            rows += [[f"`{prefix}{key}`", f"`{value}`", _quoted(meaning)]] if value and meaning else []
    return rows


def _option(group: str, path: Path) -> str:
    values = read_yaml(path)[0]
    if group in _KINDS:
        parameters = inspect.signature(parts(_KINDS[group])[values.pop("name")]).parameters.values()
        values = {
            p.name: p.default
            for p in parameters
            if p.default is not p.empty and p.name not in ("corrector", "anchored")
        } | values
    elif group == "callbacks":
        values = {
            f"{name}.{key}": value
            for name, node in values.items()
            for key, value in node.items()
            if key != "_target_"
        }
    flat = {
        key: value
        for name, node in values.items()
        for key, value in (node if isinstance(node, dict) else {name: node}).items()
    }
    shown = {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in flat.items()
        if key not in ("name", group)
    }
    texts = (
        f"`{key}={value}`".replace("None", "null").replace("True", "true").replace("False", "false")
        for key, value in shown.items()
    )
    return ", ".join(text.replace(" ", "") for text in texts)


def settings() -> Iterator[str]:
    yield _NOTE.format("`conf/` and from the parts' signatures")
    yield "# Settings reference\n"
    yield "These are all the [settings](configuration.md). You must give those marked `???`.\n"
    for title, name in _FILES.items():
        yield f"## {title}\n"
        yield _table(["Setting", "Default", "Meaning"], _commented(CONF / f"{name}.yaml"))
    yield "## Groups\n"
    yield "The default of `train` is bold. Other pages explain the settings of [networks](networks.md),"
    yield "[samplers](method.md#samplers), [the cascade](cascade.md) and [Monte Carlo](monte-carlo.md).\n"
    for entry in read_yaml(CONF / "train.yaml")[0]["defaults"]:
        for group, default in entry.items() if isinstance(entry, dict) else ():
            files = sorted((CONF / group).glob("*.yaml"))
            yield f"### {group}\n"
            names = [f"**`{file.stem}`**" if file.stem == default else f"`{file.stem}`" for file in files]
            if group in ("group", "action", "data", "experiment", "sweep"):
                yield textwrap.fill(", ".join(names), 110) + "\n"
            else:
                lines = (f"- {name}: {_option(group, file)}" for name, file in zip(names, files, strict=True))
                yield "".join(f"{line.rstrip(': ')}\n" for line in lines)
            if group in _FURTHER:
                yield _table(["Further setting", "Default", "Meaning"], _FURTHER[group])


PAGES = {"api.md": api, "settings.md": settings}

if __name__ == "__main__":
    for file, page in PAGES.items():
        Path(__file__).with_name(file).write_text("\n".join(page()), encoding="utf-8")

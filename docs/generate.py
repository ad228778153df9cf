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
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.fields.group import Group
from gaugediff.montecarlo.evolution import Evolution
from gaugediff.registry import parts

_NOTE = "`python docs/generate.py` writes this page from {}.\n"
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
            "[updates](chains.md#setting-the-lengths) that are discarded",
        ],
        ["`algorithm.spacing`", "`auto`", "updates from one stored configuration of a chain to the next"],
        ["`algorithm.start`", "`hot`", "where the chains start: hot, cold, or [your files](chains.md)"],
        ["`algorithm.winding`", "`false`", "add moves that change the charge, for U(N) in two dimensions"],
    ],
    "action": [
        ["`action.c1`", "that of the option", "the [coefficient of the rectangles](theories.md#actions)"]
    ],
}
"""Settings that every option of a group takes, and that no signature shows."""


def _table(headings: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, ["---"] * len(headings), *rows))


def _signature(name: str, function: Callable[..., Any]) -> str:
    whole = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    text = f"{name}{whole.replace(parameters=bare, return_annotation=whole.empty)}"
    return f"```text\n{textwrap.fill(text, 100, subsequent_indent='    ')}\n```\n"


def _text(value: object) -> str:
    """A docstring, with its arguments as a table."""
    prose, _, arguments = (inspect.getdoc(value) or "").partition("\nArgs:\n")
    found = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", arguments, re.MULTILINE)
    rows = [[f"`{name}`", " ".join(meaning.split())] for name, meaning in found]
    return f"{prose.strip()}\n" + (f"\n{_table(['Argument', 'Meaning'], rows)}" if rows else "")


def _attributes(kind: type) -> list[list[str]]:
    (definition,) = ast.parse(inspect.getsource(kind)).body
    return [
        [f"`{ast.unparse(field.target)}`", " ".join(ast.literal_eval(note.value).split())]
        for field, note in pairwise(getattr(definition, "body", []))
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr)
    ]


def _entry(name: str, value: Any, built: bool = True) -> Iterator[str]:
    yield f"### {name}\n"
    if built and not (isinstance(value, type) and issubclass(value, Exception)):
        yield _signature(name, value)
    yield _text(value)
    if isinstance(value, type) and (rows := _attributes(value)):
        yield _table(["Attribute", "Meaning"], rows)
    for method in _METHODS.get(value, ()):
        yield _signature(f".{method}", getattr(value, method))
        yield _text(getattr(value, method))


def api() -> Iterator[str]:
    yield "# API reference\n"
    yield _NOTE.format("the docstrings")
    for package in (gaugediff, nn, cascade, training):
        yield f"## {package.__name__}\n"
        for name in package.__all__:
            if not inspect.ismodule(value := getattr(package, name)):
                yield from _entry(name, value)
    yield "## Results\n"
    results = {"Model": ScoreModel, "Group": Group, "Samples": SampleSet, "Verdict": Verdict}
    for name, kind in (
        results | {"Evolution": Evolution, "Convergence": Convergence, "Watched": Watched}
    ).items():
        yield from _entry(name, kind, built=False)


def _commented(path: Path) -> list[list[str]]:
    """The settings of a file that have a comment."""
    rows, section = [], ""
    for line in path.read_text(encoding="utf-8").splitlines():
        if match := re.fullmatch(r"( *)(\w+):(?: (.*?))?(?:  # (.*))?", line):
            indent, key, value, meaning = match.groups()
            section = section if indent else "" if value else f"{key}."
            prefix = "data." if path.stem == "montecarlo" else section
            rows += [[f"`{prefix}{key}`", f"`{value}`", meaning]] if meaning else []
    return rows


def _option(group: str, path: Path) -> list[str]:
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
    return [f"`{path.stem}`", ", ".join(text.replace(" ", "") for text in texts)]


def settings() -> Iterator[str]:
    yield "# Settings reference\n"
    yield _NOTE.format("`conf/` and from the parts' signatures")
    for title, name in _FILES.items():
        yield f"## {title}\n"
        yield _table(["Setting", "Default", "Meaning"], _commented(CONF / f"{name}.yaml"))
    yield "## Groups\n"
    yield "The default of `train` is bold. [networks.md](networks.md) and [method.md](method.md) explain the"
    yield "settings of the parts.\n"
    for entry in read_yaml(CONF / "train.yaml")[0]["defaults"]:
        for group, default in entry.items() if isinstance(entry, dict) else ():
            files = sorted((CONF / group).glob("*.yaml"))
            yield f"### {group}\n"
            if group in ("group", "data", "experiment", "sweep"):
                names = (f"**`{file.stem}`**" if file.stem == default else f"`{file.stem}`" for file in files)
                yield textwrap.fill(", ".join(names), 110) + "\n"
                continue
            rows = [_option(group, file) for file in files]
            yield _table(
                ["Option", "Settings"], [[f"**{a}**" if a == f"`{default}`" else a, b] for a, b in rows]
            )
            if group in _FURTHER:
                yield _table(["Further setting", "Default", "Meaning"], _FURTHER[group])


PAGES = {"api.md": api, "settings.md": settings}

if __name__ == "__main__":
    for file, page in PAGES.items():
        Path(__file__).with_name(file).write_text("\n".join(page()), encoding="utf-8")

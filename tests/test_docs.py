"""The docs are true: the notebook and the README's program run, and generated pages are current."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from gaugediff.experiment.config.arguments import first_job, translate
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.composition import composed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {r"max_steps=\d+": "max_steps=25", "8x8": "4x4", "2048": "1024", r"sample\(\d+": "sample(32"}


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    for cell in notebook.cells:
        for size, smaller in SMALLER.items():
            cell.source = re.sub(size, smaller, cell.source)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output["data"] for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output
    ]
    assert sum("image/png" in data for data in shown) == 2
    assert sum("bias / sigma" in data.get("text/html", "") for data in shown) == 2


def test_the_readmes_program_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (program,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    for size, smaller in SMALLER.items():
        program = re.sub(size, smaller, program)
    exec(program, {})
    assert "log Z" in capsys.readouterr().out


def test_generated_pages_are_current():
    for name, page in runpy.run_path(str(ROOT / "docs/generate.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text() == "\n".join(page()), "run python docs/generate.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_compose(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    for command, rest in re.findall(
        r"^(?:python train.py|gaugediff (train|sample|generate|refine)) (.*)", text, re.MULTILINE
    ):
        words = [word for word in shlex.split(rest, comments=True) if "=" in word and "mine" not in word]
        catalogue = Catalogue(command or "train")
        assert composed(catalogue, first_job(translate(catalogue, words, multirun=True)))

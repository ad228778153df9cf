"""The examples of each page work in their order, in an empty folder.

Python runs at a smaller size. A job's settings are checked as they are written, and it then runs at a tiny
size if it has the user's own code, or if a later example reads its result.
"""

import itertools
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.overrides import settings_for

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|sh|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_LISTED = set((ROOT / "docs/index.md").read_text().splitlines()) - {"api", "kernels"}
PAGES = [ROOT / "README.md"] + [
    page for page in sorted(ROOT.glob("docs/*.md")) if page.stem in _LISTED and BLOCK.search(page.read_text())
]
SMALLER = {
    r"max_steps=\d+": "max_steps=4",
    r"EnsembleDataModule\(theory,": "EnsembleDataModule(theory, 64,",
    r"sample\(256": "sample(32",
    r"8x8|6x6": "4x4",
}
_JUDGED = "samples=8 test=8 diagnostics=false algorithm=heatbath"
_SHORT = "steps=2 data.train=32 data.val=8 batch_size=8 logger=csv monitor.every=0"
TINY = {
    "train": f"{_JUDGED} {_SHORT} lattice=4x4",
    "sample": _JUDGED,
    "generate": "samples=16 algorithm.thermalisation=20 algorithm.spacing=2",
    "refine": "samples=1 finish=1",
}


def smaller(text):
    for size, small in SMALLER.items():
        text = re.sub(size, small, text)
    return text


def jobs(words):
    """The settings of each job of a sweep, or of the one job."""
    words = [word.replace("${hydra:job.num}", "0") for word in words]
    settings = [word.split("=", 1) if "=" in word else ("coarse", word) for word in words if word[0] != "-"]
    choices = [
        [f"{key}={x}" for x in (value.split(",") if "-m" in words else [value])] for key, value in settings
    ]
    return map(list, itertools.product(*choices))


def needs_running(line, later):
    results = re.findall(r"\b(?:out|hydra\.run\.dir)=(\S+)", line)
    return "mine" in line or any(result in later for result in results)


def follow(line, later, cli):
    """Ranks and GPUs have tests of their own, so one process on the CPU stands for them."""
    line = re.sub(r"^torchrun .* -m ", "", line).replace("device=cuda", "device=cpu")
    program, command, *words = shlex.split(line, comments=True)
    if program == "pip":
        return
    assert program == "gaugediff"
    if command == "check":  # it takes long, and has a test of its own
        cli(command, *words, "--help")
    elif command == "resume":
        cli(command, words[0], *["steps=3" for _ in words[1:]])
    elif command not in TINY or "--cfg" in words:
        cli(command, *words)
    else:
        for job in jobs(words):
            settle(settings_for(command, job))
        if needs_running(line, later):
            tiny = [*map(smaller, words), *TINY[command].split()]
            cli(command, *{word.partition("=")[0]: word for word in tiny}.values())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("short_pilots")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page(page, cli, monkeypatch):
    text, namespace = page.read_text(), {"__name__": "page"}
    for example in re.findall(r"\]\(\.\./(examples/.*?)\)", text):
        shutil.copy(ROOT / example, ".")
    monkeypatch.syspath_prepend(".")
    monkeypatch.setitem(sys.modules, "mine", None)  # so that the page's module is forgotten afterwards
    del sys.modules["mine"]
    blocks = BLOCK.findall(text)
    for number, (language, block) in enumerate(blocks, 1):
        if name := re.match(r"# (mine\.\w+)\n", block):
            Path(name[1]).write_text(block)
        elif language == "python":
            exec(smaller(block), namespace)
        elif language == "yaml":
            Path("shown.yaml").write_text(block)
            settle(settings_for("train", ["experiment=shown.yaml"]))
        else:
            lines = block.splitlines()
            for done, line in enumerate(lines, 1):
                follow(line, " ".join([*lines[done:], *(code for _, code in blocks[number:])]), cli)

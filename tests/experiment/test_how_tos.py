"""The code of the how-to pages runs, at a smaller size."""

import re
import shlex
from pathlib import Path

import pytest

SMALLER = {
    r"max_steps=\d+": "max_steps=4",
    r"EnsembleDataModule\(theory,": "EnsembleDataModule(theory, 64,",
    r" steps=1500": "",
    r"8x8": "4x4",
    r"12x16": "4x6",
}
QUICK = "samples=8 test=8 diagnostics=false algorithm=heatbath"
FURTHER = {
    "train": f"{QUICK} lattice=4x4 epochs=1 data.train=32 data.val=8 batch_size=8 logger=csv monitor.every=0",
    "sample": QUICK,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", ["own-network", "own-method", "likelihood", "chains", "derivatives", "cascade"]
)
def test_a_page(page, root, cli):
    text, namespace = (root / "docs" / f"{page}.md").read_text(), {"__name__": "page"}
    for pattern, smaller in SMALLER.items():
        text = re.sub(pattern, smaller, text)
    Path("examples").symlink_to(root / "examples")
    blocks = re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL)
    assert blocks
    for language, block in blocks:
        if block.startswith("# mine.py"):
            Path("mine.py").write_text(block)
        if "dimension=4" in block or "ensemble/" in block:  # too large, and test_docs.py composes these
            continue
        if language == "python":
            exec(block, namespace)
            continue
        for line in block.replace("python train.py", "gaugediff train").splitlines():
            _, command, *words = shlex.split(line)
            cli(command, *words, *FURTHER.get(command, "").split())

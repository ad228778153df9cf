"""The tutorial runs, and generated pages are current. scripts/docs checks the links."""

import json
import os
import re
import runpy
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import pytest
import torch

import gaugediff as gd
from gaugediff.analysis.measurements import measure_source
from gaugediff.analysis.plots import potential_figure
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.physics.theory import Theory
from gaugediff.storage.files import open_source

ROOT = Path(__file__).parents[1]
SMALLER = {r"max_steps=\d+": "max_steps=25", "8x8": "4x4", "2048": "1024", r"sample\(\d+": "sample(32"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_tutorial_runs_and_shows_its_outputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    drawn, namespace = [], {"__name__": "tutorial"}
    monkeypatch.setattr(plt, "show", lambda: (drawn.append(len(plt.legend().get_texts())), plt.close()))
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_bytes())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    for size, smaller in SMALLER.items():
        code = re.sub(size, smaller, code)
    with patch.dict(os.environ), torch.random.fork_rng():  # it seeds everything
        exec(code, namespace)
    assert drawn == [2, 3] and "effective sample size" in capsys.readouterr().out
    stored = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    assert sum("image/png" in data for data in stored) == len(drawn)


def test_generated_pages_are_current():
    for name, page in runpy.run_path(str(ROOT / "docs/generate.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text() == "\n".join(page()), "run python docs/generate.py"


def test_the_readme_leads_to_every_page_of_the_site():
    listed = re.findall(r"^[a-z-]+$", (ROOT / "docs/index.md").read_text(), re.MULTILINE)
    linked = re.findall(r"\]\(docs/([a-z-]+)\.(?:md|ipynb)", (ROOT / "README.md").read_text())
    assert listed and set(listed) <= set(linked)


def test_what_earlier_manuals_showed_still_works(tmp_path):
    theory = Theory.from_dict({"group": "su3", "lattice": "4x4x4x4", "beta": 5.96})
    field, rng = Backend().unit(theory.group, theory.lattice, 16), generator(0)
    for _ in range(3):
        field, _ = HeatBath(theory).update(field, rng)
    gd.write(tmp_path / "links.h5", field.unpack())
    result = measure_source(open_source(tmp_path / "links.h5"), Backend(), potential=True)
    assert 0.5 < result.estimates["1x1"].mean < 0.7
    assert len(potential_figure(result.potential).axes) == 2

    model, schedule = gd.load("su3_2d_beta6"), gd.load("su3_4d_beta6").schedule
    assert model.under(schedule).schedule is schedule and model.under(schedule).network is model.network

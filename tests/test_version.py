import tomllib
from pathlib import Path

import torch
import yaml

import gaugediff as gd
from gaugediff.experiment.cli import main
from gaugediff.storage.checkpoint import export

ROOT = Path(__file__).parents[1]


def test_the_citation_is_of_this_package_and_credits_the_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, (paper,) = settings["project"], citation["references"]
    assert (citation["title"], citation["license"]) == (project["name"], project["license"])
    assert citation["version"] == gd.__version__ and paper["url"] in (ROOT / "README.md").read_text()
    assert f'"{gd.__version__}"' in (ROOT / settings["tool"]["hatch"]["version"]["path"]).read_text()


def test_the_command_and_its_files_state_the_version(tmp_path, capsys):
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"gaugediff {gd.__version__}\n"
    export("su3_2d_beta6", tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt")["gaugediff_version"] == gd.__version__

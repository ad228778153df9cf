"""generate, convert, measure and data=files."""

import json
from pathlib import Path

import pytest
import torch

import gaugediff
from gaugediff.analysis.inspection import apparent_beta
from gaugediff.experiment.cli import main
from gaugediff.fields.backend import Backend
from gaugediff.physics.theory import Theory
from gaugediff.storage.checkpoint import Checkpoint

FILES = ["data=files", "lattice=", "data.train="]


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    path = tmp_path_factory.mktemp("generated") / "ensemble.h5"
    theory = ["group=su2", "dimension=4", "lattice=2x4x2x4", "beta=2.3"]
    assert main(["generate", *theory, "algorithm=heatbath", "samples=20", "chains=16", f"out={path}"]) == 0
    return path


def test_convert_and_measure(cli, ensemble):
    assert "20 files" in cli("convert", ensemble, "mes données/conf.nersc").out
    ours, theirs = (json.loads(cli("measure", path, "--json").out) for path in (ensemble, "mes données"))
    assert ours["lattice"] == [2, 4, 2, 4]
    assert theirs["values"]["1x1"] == pytest.approx(ours["values"]["1x1"], abs=1e-6)
    assert theirs["observables"]["1x1"] == pytest.approx(ours["observables"]["1x1"])
    assert "flow time 0.1" in cli("measure", "mes données/conf.0003.nersc", "--flow", "0.1").out


def test_faulty_files_get_one_line(refused, ensemble):
    Path("cut.h5").write_bytes(ensemble.read_bytes()[:100])
    assert "cut.h5" in refused("measure", "cut.h5")
    assert "absent" in refused("convert", "absent", "out.h5")
    assert "already exists" in refused("convert", ensemble, "cut.h5")


def test_training_on_files(cli, refused, tiny, ensemble):
    cli("convert", ensemble, "mes données/conf.nersc")
    files = [*FILES, "data.path=mes données/conf.*", "cache=cache"]
    said = cli(
        "train", *tiny(*files, "beta=", "steps=2", "monitor.every=0", "samples=2", "hydra.run.dir=run")
    )
    assert "warning" not in said.err and "beta = 2.3 is from the files' headers" in said.err
    assert Checkpoint.read("run").theory == {"group": "su2", "lattice": [2, 4, 2, 4], "beta": 2.3}
    (copy,) = Path("cache").glob("*.h5")
    assert torch.equal(gaugediff.read(copy), gaugediff.read(ensemble))
    assert gaugediff.open_source(copy).chains == 16
    assert "action=unknown" in refused("train", *tiny(*files, "beta=2.9"))
    assert "the files hold SU(2)" in refused("train", *tiny(*files, "group=su3"))


@pytest.mark.parametrize("theory", ["lattice=4x6", "dimension=0"])
def test_the_data_tell_their_beta(cli, theory):
    cli("generate", theory, "beta=5", "samples=256", "out=data.h5")
    source = gaugediff.open_source("data.h5")
    beta, error = apparent_beta(source, Theory(source.group, source.lattice, 1.0), Backend())
    assert abs(beta - 5) < 4 * error < 1

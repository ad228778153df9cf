"""The commands on other theories than Wilson's SU(N)."""

import json
from pathlib import Path

import numpy as np
import pytest

import gaugediff as gd
from gaugediff.experiment.overrides import settings_for
from gaugediff.storage.checkpoint import Checkpoint

OWN = ["data.train=", "lattice=", "beta=", "hydra.run.dir=run"]


@pytest.fixture(scope="module")
def improved(tmp_path_factory):
    """Plain links, with no word of their action."""
    path = tmp_path_factory.mktemp("own") / "links.npy"
    np.save(
        path, gd.generate(gd.Theory("su3", "6x8", 2, "iwasaki"), 160, algorithm="heatbath", seed=0).numpy()
    )
    return path


@pytest.mark.drawn
def test_a_run_of_u1_reports_the_charge_and_its_frozen_reference(cli, tiny, summary, short_pilots):
    changes = [
        "group=u1",
        "beta=12",
        "model=",
        "test=64",
        "algorithm=heatbath",
        "sampler=exact",
        "hydra.run.dir=run",
    ]
    assert "algorithm.winding=true" in cli("train", *tiny(*changes)).err
    assert Checkpoint.read("run").network["name"] == "gated"
    assert summary("run")["raw"]["observables"]["charge_squared"]["target"]["source"] == "exact"
    assert "The topological charge: its distribution" in Path("run/report.html").read_text()


def test_an_improved_action_is_recorded_inherited_and_checked(cli, tiny, improved):
    cli("train", *tiny("action=iwasaki", "beta=1", "hydra.run.dir=run"))
    assert gd.load("run").theory == gd.Theory("su3", "4x4", 1, "iwasaki")
    assert gd.open_source("run/samples.h5").dynamics["action"]["c1"] == -0.331
    assert "name: iwasaki" in cli("train", "init=run", "--cfg", "job").out
    assert "as is necessary" in cli("measure", improved, "--beta", "2", "--action", "-0.331").out
    assert "not Wilson's action" in cli("measure", improved, "--beta", "2").out


def test_a_term_of_the_users_needs_its_plugin_and_no_more(cli, tiny, root, script):
    plugin = f"plugins={root}/examples/adjoint.py"
    changes = ["group=su2", "lattice=2x2", "action=adjoint", "action.beta_adjoint=0.5", "algorithm.steps=3"]
    cli("train", *tiny(*changes, plugin, "sampler=exact", "hydra.run.dir=run"))
    assert Checkpoint.read("run").plugins == {"action": "adjoint.py"}
    assert "give plugins=adjoint.py" in script("init=run", status=2).stderr


def test_files_of_an_unknown_action_are_their_own_reference(cli, refused, tiny, summary, improved):
    files = [*OWN, f"data.path={improved}", "test=64", "diagnostics=true"]
    assert "action=unknown" in cli("train", *tiny(*files, "beta=2", "hydra.run.dir=wrong"), status=2).err
    cli("train", *tiny(*files, "action=unknown"))
    found = summary("run")
    assert found["theory"]["beta"] is None and found["raw"]["schwinger_dyson"] is None
    held_out = gd.measure(gd.read(improved)[-32:], "2x1")["2x1"].mean().item()
    assert found["raw"]["observables"]["2x1"]["target"]["mean"] == pytest.approx(held_out)
    again = ["sample", "checkpoint=run", "samples=16", "diagnostics=false"]
    assert "Not judged" in cli(*again).out
    assert "files" in cli(*again, f"reference={improved}").out
    assert json.loads(cli("measure", "run/samples.h5", "--json").out)["configurations"] == 24
    for needy in ("sampler=exact", "finish=1"):
        assert "needs an action" in refused(*again, needy)
    assert "needs an action" in refused("train", *tiny(*files, "action=unknown", "loss.target=blend"))
    assert "needs an action" in refused("generate", "action=unknown", "out=e.h5")


@pytest.mark.parametrize("action", [["action=unknown"], ["action=iwasaki", "beta=2", "algorithm=heatbath"]])
def test_windows_become_the_models_lattice(action, cli, tiny, summary, improved):
    cli("train", *tiny(*OWN, f"data.path={improved}", "data.window=6x4", "data.margin=1", "test=64", *action))
    assert summary("run")["theory"]["lattice"] == [6, 4]
    assert summary("run")["raw"]["observables"]["1x1"]["target"]["spread"] > 0


def test_one_model_learns_many_couplings(cli, refused, tiny, summary):
    cli("train", *tiny("beta=", "betas=[2,3,4]", "model=resnet", "model.layers=2", "hydra.run.dir=run"))
    assert summary("run")["theory"]["beta"] == 3 and gd.load("run", beta=2.5).theory.beta == 2.5
    again = ["sample", "samples=16", "diagnostics=false", "test=0"]
    assert "outside" not in cli(*again, "checkpoint=run", "beta=3.3").err
    assert "outside the model's range" in cli(*again, "checkpoint=run", "beta=5").err
    assert "betas=" in refused(*again, "checkpoint=su3_2d_beta6", "beta=5")


def test_defaults_follow_the_theory():
    assert settings_for("train", ["group=u2"]).model["name"] == "gated"
    assert settings_for("train", ["group=u2", "model=conv"]).model["name"] == "conv"
    unknown = settings_for("train", ["data.path=x", "action=unknown"])
    assert (unknown.loss.target, unknown.sampler["name"]) == ("noise", "ode")


def test_fermions_in_the_commands(cli, refused, tiny, summary, short_pilots):
    theory = ["group=u1", "beta=1", "fermions=wilson", "fermions.kappa=0.2", "algorithm.steps=4"]
    cli(
        "train",
        *tiny(*theory, "model=gated", "model.layers=2", "sampler=exact", "test=32", "hydra.run.dir=run"),
    )
    assert {"condensate", "polyakov_real", "pion_2", "pion_mass_1"} <= summary("run")["raw"][
        "observables"
    ].keys()
    assert "pion_mass_0" in cli("measure", "run/samples.h5").out
    assert "kappa: 0.2" in cli("train", "init=run", "--cfg", "job").out
    assert "no heat bath" in refused("train", *tiny(*theory, "algorithm=heatbath", "algorithm.steps="))
    assert "the limit is 4096" in refused("sample", "checkpoint=run", "lattice=128x64")
    assert "needs fermions=wilson" in refused("generate", "fermions.kappa=0.1", "out=e.h5")
    assert "fermions.kappa must be given" in refused("generate", "fermions=wilson", "out=e.h5")

"""Hydra's habits, and that what runs is what the user wrote."""

import io
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from gaugediff.experiment.cli import main
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.config import composition
from gaugediff.experiment.config.arguments import translate
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.layers import assign
from gaugediff.experiment.config.request import Request


def settled(*arguments, command="train", **options):
    return asdict(settle(Request(command, arguments, **options).settings()).settings)


BRIEF = ["steps=1", "samples=2", "data.train=8", "data.val=0", "monitor.every=0", "backend=torch"]
BRIEF += ["algorithm.thermalisation=1", "algorithm.spacing=1"]
COUNTS = st.sampled_from(["2", "16", "010", "1e2", "1_000"])
REALS = st.sampled_from(["0.5", "1e-3", "2", ".25", "1.5E+0"])
TRUTHS = st.sampled_from(["true", "False", "no", "on"])
CHOICES = st.tuples(
    st.fixed_dictionaries(
        {},
        optional={
            "seed": COUNTS,
            "samples": COUNTS,
            "beta": REALS,
            "learning_rate": REALS,
            "diagnostics": TRUTHS,
            "group": st.sampled_from(["su2", "SU3", "su5"]),
            "dimension": st.sampled_from(["0", "2", "4"]),
            "observables": st.sampled_from(["4x4", "[4x4,2x3]", "4x4,2x3"]),
            "cache": st.sampled_from(["5.90", "010", "a b", "é=1"]),
            "callbacks": st.sampled_from(["early_stopping", "[lr_monitor,best_checkpoint]", "null"]),
            "logger": st.sampled_from(["csv", "null", "tensorboard"]),
            "trainer.max_time": st.sampled_from(["00:01:00:00", "1:00:00:00"]),
            "trainer.accumulate_grad_batches": COUNTS,
            "loss.times": st.just("importance"),
            "data.train": COUNTS,
            "optimizer._target_": st.just("torch.optim.AdamW"),
        },
    ),
    st.dictionaries(
        st.sampled_from(["steps", "epochs", "trainer.max_epochs", "trainer.max_steps"]), COUNTS, max_size=1
    ),
    st.one_of(
        st.fixed_dictionaries(
            {}, optional={"sampler.steps": COUNTS, "corrector": st.sampled_from(["hmd", "null"])}
        ),
        st.fixed_dictionaries({"sampler.name": st.just("exact")}, optional={"sampler.guided": TRUTHS}),
        st.fixed_dictionaries({"sampler.name": st.just("sde")}, optional={"sampler.noise": REALS}),
    ),
    st.fixed_dictionaries({}, optional={"model": st.sampled_from(["unet", "Resnet"])}),
).map(lambda parts: {key: text for part in parts for key, text in part.items()})


def written(tree, depth=0):
    """YAML with the values exactly as they were typed."""
    lines = []
    for key, value in tree.items():
        nested = isinstance(value, dict)
        lines += [
            f"{'  ' * depth}{key}: {'' if nested else value}",
            *(written(value, depth + 1) if nested else []),
        ]
    return lines


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)
@given(CHOICES, st.sampled_from([None, "paper_2d_beta6", "su3_2d_beta12"]))
def test_typed_written_and_printed_settings_are_one_run(cli, chosen, preset):
    if preset and chosen.get("dimension") in ("0", "4"):
        preset = None
    typed, tree = [f"{key}={text}" for key, text in chosen.items()] + [f"experiment={preset or 'null'}"], {}
    for key, text in chosen.items():
        assign(tree, key, text)
    folder = Path(tempfile.mkdtemp(dir="."))
    (folder / "mine.yaml").write_text(
        "\n".join([f"defaults: [{f'{preset}, _self_' if preset else ''}]", *written(tree)])
    )
    (folder / "shown.yaml").write_text(cli("train", *typed, "--cfg").out)
    expected = settled(*typed)
    assert settled(f"experiment={folder}/mine.yaml") == expected
    assert settled(f"experiment={folder}/shown.yaml") == expected


def test_a_kept_composition_is_what_hydra_would_compose_again():
    def configs(keeping):
        for sampler, typed in (("ode", "beta=4"), ("ode", "+corrector.x=1"), ("sde", "hydra.job.chdir=true")):
            Path("mine.yaml").write_text(f"defaults: [{{override /sampler: {sampler}}}]\nsampler.steps: 3")
            loader = (request := Request("train", ["experiment=mine.yaml", typed])).loader()
            config = loader.compose(request.single(loader))
            yield OmegaConf.to_container(config)
            config.sampler.steps = 99
            if not keeping:
                composition._COMPOSED.popitem()

    assert list(configs(False)) == list(configs(True))


def test_a_choice_by_the_environment_is_made_anew(monkeypatch):
    Path("own/extra").mkdir(parents=True)
    Path("own/mine.yaml").write_text("defaults: [train, _self_, {extra@model: '${oc.env:WIDTH}'}]")
    for width in (3, 5):
        Path(f"own/extra/w{width}.yaml").write_text(f"width: {width}")
    for width in (3, 5):
        monkeypatch.setenv("WIDTH", f"w{width}")
        assert Request("train", [], ["own"], "mine").settings().model["width"] == width


def test_a_part_that_is_chosen_anew_starts_without_the_settings_of_earlier_layers():
    own = "optimizer: {_target_: a.B, k: 1}\ntrainer: {devices: 3, max_time: '0:1:0:0'}\nsampler: sde"
    Path("mine.yaml").write_text(f"defaults: [paper_2d_beta6, _self_]\n{own}\nsampler.noise: 0.5")
    typed = [
        "experiment=mine.yaml",
        "optimizer._target_=a.C",
        "trainer=ddp",
        "loss=a.b",
        "model._target_=a.D",
    ]
    found = Request("train", typed).settings()
    assert found.sampler == {"name": "sde", "steps": 200, "noise": 0.5, "power": 1.0}
    assert [found.optimizer, found.loss, found.model] == [{"_target_": f"a.{name}"} for name in "CbD"]
    assert found.trainer == {"devices": 2, "nodes": 1, "max_time": "0:1:0:0"}


def test_files_and_checkpoints_decide_what_no_layer_states():
    refine = Request(
        "refine", ["coarse=a.h5", "out=b.h5", "action.c1=-0.1", "group=u2", "dimension=4"]
    ).settings()
    assert (refine.action, refine.fermions) == ({"c1": -0.1}, {})
    assert (refine.group, refine.dimension, refine.lattice) == ("u2", 4, None)
    files = Request("train", ["experiment=u2_2d_beta20", "data.path=a.npy"]).settings()
    assert (files.group, files.dimension, files.beta, files.action) == ("u2", None, 20, {})
    init = Request("train", ["init=a.ckpt", "sampler.steps=3", "corrector=hmd"]).settings()
    assert (init.model, init.sampler, init.corrector["name"]) == ({}, {"steps": 3}, "hmd")


def test_values_mean_what_they_say():
    Path("mine.yaml").write_text(
        "seed: 010\ncache: 5.90\nsampler: {name: exact, steps: 1e1}\ntrainer.max_time: 1:00:00:00"
    )
    found = settled("experiment=mine.yaml", "sampler.guided=no", "samples=1e2")
    assert (found["seed"], Path(found["cache"]).name, found["samples"]) == (10, "5.90", 100)
    assert found["sampler"] == {"name": "exact", "steps": 10, "power": 0.8, "guided": False, "curved": False}
    assert found["trainer"]["max_time"] == "1:00:00:00"


def test_cfg_shows_what_runs(cli):
    def shown(*arguments):
        return yaml.safe_load(cli(*arguments).out)

    typed = ["experiment=paper_2d_beta6", "sampler=exact"]
    exact = {"name": "exact", "steps": 2000, "power": 0.8, "guided": True, "curved": False}
    assert (
        shown("train", "--cfg", *typed)["sampler"]
        == shown("train", *typed, "-c", "job", "-p", "sampler")
        == exact
    )
    assert "integrator" not in cli("train", *typed, "--info", "config").out
    assert shown("sample", "checkpoint=su3_4d_beta6", "--cfg")["sampler"]["steps"] == 180
    assert shown("sample", "--cfg")["checkpoint"] == "???"
    assert shown("train", "samples=${test}", "--cfg", "job")["samples"] == "${test}"
    assert shown("train", "samples=${test}", "--cfg", "job", "--resolve")["samples"] == 1024
    assert list(shown("train", "--cfg", "hydra")) == ["hydra"]
    assert {"hydra", "beta"} <= shown("train", "--cfg", "all").keys()
    assert "model/conv" in cli("train", "--info", "defaults").out


@pytest.mark.parametrize(
    "typed",
    [["sample", "checkpoint=su3_4d_beta3", "sampler.steps=2"], ["generate", "out=a.h5", "dimension=3"]],
)
def test_the_other_commands_take_their_own_cfg_back(cli, typed):
    Path("shown.yaml").write_text(cli(*typed, "--cfg").out)
    assert settled("experiment=shown.yaml", command=typed[0]) == settled(*typed[1:], command=typed[0])


def test_the_configs_of_a_run_and_a_sweep_are_experiment_files(cli, tiny, trained):
    stored = OmegaConf.to_container(OmegaConf.load(trained / "config.yaml"))
    del stored["id"], stored["command"]
    assert settled(f"experiment={trained}/config.yaml") == stored
    assert settled(folders=[trained], primary="config") == stored
    typed = tiny("experiment=paper_2d_beta6", "sampler=sde", "model=", *BRIEF)
    cli("train", "-m", *typed, "hydra.sweep.dir=sweep")
    assert (
        settled("experiment=sweep/multirun.yaml")
        == settled("experiment=sweep/0/config.yaml")
        == settled(*typed)
    )


@pytest.mark.parametrize(
    "text",
    [
        "model: unet\nbeta: 4",
        "defaults: [train, _self_]\nmodel: unet\nbeta: 4",
        "defaults:\n  - train\n  - _self_\n  - override model: unet\nbeta: 4",
    ],
)
def test_config_name(text):
    Path("mine.yaml").write_text(text)
    assert settled("seed=3", primary="mine") == settled("model=unet", "beta=4", "seed=3")


def test_own_groups_and_presets_in_a_config_folder():
    files = {
        "model/wide": "defaults: [unet, _self_]\nwidth: 9",
        "experiment/mine": "defaults: [{override /model: wide}]",
        "optimizer/adamw": "_target_: torch.optim.AdamW",
        "sampler/broken": "[",
        "sweep/short": "samples: 7",
    }
    for name, text in files.items():
        Path("own", name).parent.mkdir(parents=True, exist_ok=True)
        Path("own", f"{name}.yaml").write_text(text)
    found = settled("experiment=mine", "optimizer=adamw", folders=["own"])
    assert (
        found["model"]
        == settled("model=wide", folders=["own"])["model"]
        == settled("model=unet", "model.width=9")["model"]
    )
    assert found["optimizer"] == {"_target_": "torch.optim.AdamW"}
    assert Request("generate", ["out=a.h5", "sweep=short"], ["own"]).settings().samples == 7


def test_deleting():
    preset = "experiment=paper_4d_beta6"
    assert settled(preset)["corrector"]["name"] == "hmd"
    for word in ("~corrector", "~corrector=hmd", "corrector=null"):
        assert settled(preset, word)["corrector"] == {"name": "none"}
    assert settled("checkpoint=paper_4d_beta6", "~corrector", command="sample")["corrector"] == {
        "name": "none"
    }
    assert "steps" not in settled(preset, "~sampler.steps")["sampler"]
    assert settled("callbacks=early_stopping", "~callbacks.early_stopping")["callbacks"] == {}
    renamed = settled("model.name=cascade", "~model.channels")
    assert renamed["model"]["name"] == renamed["sampler"]["name"] == "cascade"


@pytest.mark.parametrize(
    ("typed", "expanded"),
    [
        ("beta=range(1,1.3,0.1)", "beta=choice(1.0,1.1,1.2)"),
        ("beta=range(3,0,-1)", "beta=choice(3,2,1)"),
        ("dimension=range(2,5)", "dimension='2','3','4'"),
        ("model=glob(*net,exclude=unet)", "model=loopnet,momentnet,resnet"),
        ("sampler=choice(ode,SDE)", "sampler=ode,sde"),
        ("init=a b,5.90", "init='a b','5.90'"),
    ],
)
def test_sweeps_are_expanded(typed, expanded):
    assert translate(Catalogue("train"), [typed], multirun=True) == [expanded]


def test_files_with_like_names_and_a_sweep_in_a_file_run_as_written(cli, tiny, summary):
    Path("lr+1.yaml").write_text("learning_rate: 0.01")
    Path("lr-1.yaml").write_text("learning_rate: 0.03")
    Path("scan.yaml").write_text("hydra: {sweeper: {params: {beta: 'range(1.1,1.3,0.1)'}}}")
    swept = ["experiment=lr+1.yaml,lr-1.yaml", "sweep=scan.yaml", *BRIEF, "beta=", "hydra.sweep.dir=s"]
    cli("train", "-m", *tiny(*swept))
    configs = [summary(folder)["config"] for folder in Path("s").iterdir() if folder.is_dir()]
    assert sorted((c["beta"], c["learning_rate"]) for c in configs) == [
        (1.1, 0.01),
        (1.1, 0.03),
        (1.2, 0.01),
        (1.2, 0.03),
    ]


def test_help_lists_groups_and_settings(cli):
    text = cli("train", "--help").out
    assert "callbacks=best_checkpoint|" in text and "learning_rate: 0.02" in text and "--multirun" in text


@pytest.mark.parametrize(
    ("start", "line", "offered"),
    [
        (["train"], "python train.py dimension=4 --beta=3 model=u", "model=unet"),
        (["train"], "python train.py model=unet model.w", "model.width="),
        ([], "gaugediff sample checkp", "checkpoint="),
        ([], "gaugediff mo", "models"),
    ],
)
def test_tab_completion(cli, monkeypatch, start, line, offered):
    monkeypatch.setenv("COMP_LINE", line)
    assert cli(*start, "-sc", "query=bash").out.split() == [offered]


def test_completion_installs_in_bash():
    program = Path(sys.executable).with_name("gaugediff")
    lines = f"""PATH={program.parent}:$PATH; eval "$(gaugediff -sc install=bash)"
        COMP_LINE="gaugediff train sampler=k" COMP_CWORD=2 hydra_bash_completion; echo ${{COMPREPLY[@]}}"""
    assert subprocess.check_output(["bash", "-c", lines], text=True).split() == ["sampler=kinetic"]


@pytest.mark.parametrize("action", ["foo=1", "install=csh", "install=bash query=bash", ""])
def test_completion_refuses_other_actions(action, capsys):
    assert main(["train", "-sc", *action.split()]) == 2
    assert "bash, zsh or fish" in capsys.readouterr().err


def test_completion_does_not_wait_for_torch():
    code = "import sys, gaugediff.experiment.commands.showing; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_cfg_under_an_ascii_locale(monkeypatch):
    Path("mine.yaml").write_text("logger: {name: wandb, project: été}", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "ascii", write_through=True))
    assert main(["train", "experiment=mine.yaml", "--cfg"]) == 0
    assert output.getvalue().isascii() and yaml.safe_load(output.getvalue())["logger"]["project"] == "été"
    reading = "import gaugediff.experiment.config.files as f; print(ascii(f.read_yaml(f.Path('mine.yaml'))))"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert ascii("été") in subprocess.check_output([sys.executable, "-c", reading], env=ascii_only, text=True)

"""Input as people type it."""

import subprocess
import sys
from pathlib import Path

import pytest

from gaugediff.experiment.commands.fitting import stages_of
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.config import extras
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.overrides import settings_for
from gaugediff.experiment.runs import memory
from gaugediff.problems import InputError


def prepared(*arguments):
    settled = settle(settings_for("train", arguments))
    stages_of(settled)
    return settled.settings


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("group=SU3", "group=su3"),
        ("group=SU(2)", "group=su2"),
        ("beta=6", "beta=6.0"),
        ("lattice=[8,4]", "lattice=8x4"),
        ("lattice=8,4", "lattice=8x4"),
        ("lattice=8×4", "lattice=8x4"),
        ("model=UNet", "model=unet"),
        ("learning_rate=1e-3", "learning_rate=0.001"),
        ("samples=1e2", "samples=100"),
        ("sampler.steps=1e1", "sampler.steps=10"),
        ("seed=010", "seed=10"),
        ("--beta=4", "beta=4"),
        ("--epochs=None", "epochs=null"),
        ("--model.channels=[2, 4]", "model.channels=[2,4]"),
        ("--model={'name': 'unet', 'width': 4}", "model=unet"),
        ("sampler={name:sde}", "sampler=sde"),
        ("sampler.name=sde", "sampler=sde"),
        ("logger=null", "logger=csv"),
        ("~logger", "logger=csv"),
        ("~corrector=hmd", "corrector=none"),
        ("~objective.budget", "objective.budget=null"),
        ("trainer.max_steps=7", "steps=7"),
        ("trainer.log_every_n_steps=7", "log_every=7"),
    ],
)
def test_spellings_give_the_same_settings(typed, plain):
    first, second = (repr(settle(settings_for("train", [word])).settings) for word in (typed, plain))
    assert first == second


def test_any_n_and_the_lattice_follows_the_dimension():
    settings = prepared("group=su5", "dimension=4")
    assert (settings.group, settings.lattice) == ("su5", "4x4x4x4")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("beta=-1", "beta must be zero or positive"),
        ("beta=six", "beta: Value 'six'"),
        ("beta=4,6", "add -m"),
        ("beta 6", "write name=value"),
        ("betta=6", "did you mean 'beta'"),
        ("group=so3", "unknown group 'so3'"),
        ("group=3", "unknown group '3'"),
        ("dimension=5", "choose from 0, 2, 3, 4"),
        ("lattice=4x4x4x4", "does not match dimension=2"),
        ("model=unet lattice=5x4", "5x4"),
        ("model=unte", "did you mean 'unet'"),
        ("model=unet model.widht=4", "did you mean 'width'"),
        ("sampler.step=4", "did you mean 'steps'"),
        ("loss.wieght=sigma", "did you mean 'loss.weight'"),
        ("loss.weight=sigm", "sigma"),
        ("observables=polyakov", "did you mean 'polyakov_"),
        ("steps=0", "steps must be a whole number of at least 1"),
        ("steps=2.5", "steps: Value '2.5'"),
        ("steps=10 epochs=2", "either steps or epochs"),
        ("chain=true sampler=ode", "needs weighted samples"),
        ("group=su9 backend=numba", "use backend=torch"),
        ("logger.mode=onlin", "did you mean 'online'"),
        ("dimension=4 lattice=256x256x256x256", "GB of memory"),
        ("data=files beta=6", "data.path must be given"),
        ("plugins=absent.py", "no such file"),
        ("model.channels=[2,", "model.channels"),
        ("-m beta=range(6,5)", "has no values"),
        ("-m beta=range(5,6,0)", "has no values"),
        ("-m model=glob(x*)", "matches none of cascade, conv"),
        ("~model", "model cannot be left out"),
        ("~beta", "beta must be given"),
        ("~corrector=hdm", "unknown corrector"),
        ("sampler=exact sampler.guided=maybe", "true or false"),
        ("samples=2.5", "samples"),
        ("steps=null", "no end"),
        ("steps=3 trainer.max_steps=4", "not both"),
        ("trainer.max_tim=1", "did you mean 'trainer.max_time'"),
        ("trainer.max_time=soon", "max_time"),
        ("trainer.precision=16", "too low"),
        ("trainer.accumulate_grad_batches=0", "at least 1"),
        ("callbacks=early_stopping data.val=0", "no validation data"),
        ("callbacks=early_stopping callbacks.early_stopping.patiense=1", "patiense"),
        ("callbacks.mine._target_=absent.Callback", "cannot build absent.Callback"),
        ("model._target_=os.getcwd", "not a torch.nn.Module"),
        ("optimizer._target_=torch.optim.SGD optimizer.momentu=1", "momentu"),
        ("optimizer=sgd", "unknown optimizer"),
        ("init=absent", "unknown shipped model"),
        ("init=su3_2d_beta6 model=unet", "do not fit"),
        ("init=su3_2d_beta6 dimension=4", "drop dimension"),
        ("sampler.knots=[0.5,0.2]", "rising times"),
        ("sampler.extrapolation=1", "model=deep"),
        ("model=deep model.blocks=[3]", "2 depths"),
        ("lag=true test=0", "needs a reference"),
        ("--resolve", "with --cfg"),
        ("--config-name absent", "no such file"),
        ("-m trainer=ddp beta=4,6", "cannot be swept"),
        ("sweep=optuna trainer=ddp", "cannot be swept"),
    ],
)
def test_faults_get_one_line_before_any_work(refused, tmp_path, arguments, message):
    assert message in refused("train", *arguments.split(), "cache=cache")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_memory_estimate_knows_the_network(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e9)
    large = ["model=resnet", "lattice=64x64", "batch_size=32", "sample_batch=32"]
    assert prepared(*large, "model.width=4", "model.layers=2").lattice == "64x64"
    with pytest.raises(InputError, match=r"batch_size=32 on 64x64 needs about \d"):
        prepared(*large, "model.width=4", "model.layers=32")


def test_a_misspelt_command_gets_a_suggestion(refused):
    assert "did you mean 'train'" in refused("trian")


@pytest.mark.parametrize("override", ["logger=tensorboard", "sweep=optuna", "hydra/launcher=slurm"])
def test_a_missing_extra_names_its_install_command(refused, monkeypatch, override):
    def absent(name):
        raise extras.PackageNotFoundError(name)

    monkeypatch.setattr(extras, "distribution", absent)
    assert "pip install '.[" in refused("train", override)


@pytest.mark.parametrize("group", ["model", "schedule", "sampler", "corrector", "algorithm", "experiment"])
def test_every_shipped_option_builds(group):
    options = Catalogue("train").options(group)
    assert options
    for option in options:
        extra = {"mlp": ["dimension=0"], "traces": ["dimension=0"], "exact": ["corrector=none"]}.get(
            option, []
        )
        extra += ["sampler=ode"] * (group == "corrector") + ["model=cascade"] * (option == "cascade")
        extra += ["lattice=4x4x4x4"] * ("_cascade" in option)  # their loss is rehearsed
        assert prepared(f"{group}={option}", *extra).beta > 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_own_yaml_files(encoding, newline):
    text = "# @package _global_\ndefaults:\n  - override /model: unet\nbeta: 4\nlearning_rate: 1e-3  # é\n"
    Path("mes réglages.yaml").write_text(text, encoding=encoding, newline=newline)
    settings = prepared("experiment=mes réglages.yaml")
    assert (settings.model["name"], settings.beta, settings.learning_rate) == ("unet", 4.0, 0.001)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"betta: 4", "did you mean 'beta'"),
        (b"beta: 4\nbeta: 5", "duplicate key"),
        (b"beta: [4", "not valid YAML"),
        (b"beta=4", "must hold settings"),
        (b"# \xe9\nbeta: 4", "not UTF-8"),
        (b"model: unte", "did you mean 'unet'"),
        (b"loss: 4", "loss"),
        (b"defaults: 4", "defaults"),
        (b"defaults: [{override /dimension: 4}]", "defaults"),
    ],
)
def test_faulty_yaml_files(refused, content, message):
    Path("mine.yaml").write_bytes(content)
    assert message in refused("train", "experiment=mine.yaml")


@pytest.mark.parametrize(
    ("key", "value", "wanted"),
    [
        ("stages", "{steps: 5}", "a list"),
        ("stages", "5", "a list"),
        ("betas", "{low: 4}", "a list"),
        ("betas", "[[4, 6]]", "a list of single values"),
        ("data.lattices", "{x: 4}", "a list"),
        ("data.lattices", "[{x: 4}]", "extents"),
        ("model.channels", "{first: 4}", "a list"),
        ("loss", "[{weight: sigma}]", "settings"),
        ("monitor", "5", "settings"),
        ("monitor.sampler", "[ode]", "settings"),
        ("beta", "[4, 6]", "one value"),
        ("steps", "{first: 5}", "one value"),
        ("loss.weight", "[sigma]", "one value"),
    ],
)
def test_a_setting_of_the_wrong_shape_is_named(key, value, wanted):
    Path("mine.yaml").write_text(f"{key}: {value}")
    for argument in "experiment=mine.yaml", f"{key}={value}":
        with pytest.raises(InputError, match=f"{key} takes {wanted}"):
            settings_for("train", [argument])


def test_settings_of_the_loss_that_the_network_brings_need_no_name(refused):
    cascade = ["model=cascade", "lattice=4x4", "backend=torch", "loss.only=[rough]"]
    loss = prepared(*cascade).loss
    assert (loss["name"], loss["only"]) == ("cascade", ["rough"])
    (stage,) = settle(settings_for("train", ["model=cascade", "stages=[{loss:{only:[rough]}}]"])).stages
    assert stage.settings.loss == loss
    resumed = settle(settings_for("train", ["init=su3_4d_beta6_cascade", "loss.only=[rough]"]))
    assert resumed.settings.loss == loss
    assert "did you mean 'only'" in refused("train", *cascade, "loss.onyl=[rough]")
    assert "unknown setting 'loss.only'" in refused("train", "loss.only=[rough]")


def test_own_yaml_chooses_options_like_the_command_line():
    Path("mine.yaml").write_text("group: SU2\ndimension: 4\nmodel: unet\nsampler: {name: sde, steps: 3}")
    typed = prepared("group=su2", "dimension=4", "model=unet", "sampler=sde", "sampler.steps=3")
    assert prepared("experiment=mine.yaml") == typed


def test_a_folder_of_own_options(cli):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/wide.yaml").write_text("name: unet\r\nwidth: 7\r\n", encoding="utf-8-sig")
    assert "width: 7" in cli("train", "--config-dir", "mine", "model=wide", "beta=2", "--cfg").out


def test_a_preset_beats_the_defaults_and_the_command_line_beats_the_preset():
    preset = "defaults: [{override /sampler: ode}]\nbeta: 4\ngroup: su2\nepochs: 3\nsampler: {steps: 1}"
    Path("mine.yaml").write_text(preset)
    settings = prepared("experiment=mine.yaml")
    assert (settings.beta, settings.group, settings.epochs, settings.sampler["steps"]) == (4, "su2", 3, 1)
    typed = ["beta=5", "group=su3", "steps=7", "sampler=sde", "sampler.noise=0.5"]
    settings = prepared("experiment=mine.yaml", *typed)
    assert (settings.beta, settings.group, settings.epochs, settings.steps) == (5, "su3", None, 7)
    assert settings.sampler == prepared(*typed).sampler


def test_commands_import_no_more_than_they_need(trained):
    script = """if True:
        import sys, gaugediff
        from gaugediff.experiment.cli import main
        try:
            main(["--help"])
        except SystemExit:
            assert not {"torch", "numpy", "hydra"} & set(sys.modules)
        model = gaugediff.load(sys.argv[1], backend="torch")
        gaugediff.judge(model.theory, model.sample(2), reference=0)
        assert not {"hydra", "omegaconf"} & set(sys.modules)
        brief = ["algorithm.thermalisation=1", "algorithm.spacing=1"]
        small = ["backend=torch", "samples=2"]
        assert main(["generate", "dimension=0", "out=x.h5", *brief, *small]) == 0
        assert main(["sample", f"checkpoint={sys.argv[1]}", "test=0", "diagnostics=false", *small]) == 0
        assert not {"lightning", "wandb"} & set(sys.modules)
    """
    result = subprocess.run([sys.executable, "-c", script, trained], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "generate" in result.stdout

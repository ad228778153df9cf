"""Empty, quoted and outsize values in a user's YAML, and Lightning's callbacks in a command."""

from pathlib import Path

import pytest
import torch

import gaugediff as gd
from gaugediff.experiment.commands import training_parts
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.config.arguments import translate
from gaugediff.experiment.config.catalogue import Catalogue
from gaugediff.experiment.config.files import read_yaml
from gaugediff.experiment.config.limits import require_modest_arguments, require_resolvable
from gaugediff.experiment.config.request import settings_for
from gaugediff.storage.checkpoint import read_content

MATRIX = ("lattice=", "dimension=0", "group=su2", "model=mlp", "model.width=4", "samples=8", "steps=8")


def settled(text):
    Path("mine.yaml").write_text(text)
    return settle(settings_for("train", ["experiment=mine.yaml"]))


def callback(name, settings=""):
    return f"callbacks.mine={{_target_:lightning.pytorch.callbacks.{name}{settings}}}"


def ninefold(first, later):
    """Twelve settings, each of which names the one before nine times."""
    return "\n".join([first, *(later(k) for k in range(12))])


def test_quotes_change_nothing():
    text = """
    lattice: 4x4
    beta: "5.5"
    steps: "1e2"
    chain: "no"
    action: {c1: "-0.25"}
    fermions: {name: wilson, kappa: "0.125", mu: "1e-2"}
    model: {name: deep, blocks: ["1", "2"], windows: ["0.5"], shallow: "1"}
    schedule: {sigma0: "0.5"}
    sampler: {name: exact, power: "0.5", guided: "0", curved: "true"}
    optimizer: {_target_: torch.optim.Adam, eps: "1e-6", betas: ["0.5", "0.75"], amsgrad: "false"}
    trainer: {deterministic: "false", limit_val_batches: "0.5", val_check_interval: "4"}
    callbacks:
      mine: {_target_: lightning.pytorch.callbacks.GradientAccumulationScheduler, scheduling: {"1": "2"}}
    """

    def read(text):
        job = settled(text)
        (own,), settings = training_parts.own_callbacks(job), vars(job.settings)
        optimizer = training_parts._factory("optimizer", settings.pop("optimizer"))
        return repr((settings | {"callbacks": own.scheduling}, optimizer.keywords))

    quoted = read(text)
    assert quoted == read(text.replace('"', "")) and "'amsgrad': False" in quoted and "{1: 2, 0: 1}" in quoted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("action:\n  name:\n", "line 2: name is empty"),
        ("fermions:\nbeta: 3", "line 1: fermions is empty"),
        ("action: {name: null}", "action.name cannot be null"),
        ("action: {name: iwasaki, c1: ~}", "action.c1 cannot be null"),
        ("defaults: [{override /action: null}]", "action cannot be null"),
        ("sampler: {name: exact, guided: null}", "sampler.guided cannot be null"),
        ("init: ''", "init is empty"),
        ("beta: ${flow}\nflow: ${beta}", "go in a circle"),
    ],
)
def test_a_missing_value_is_no_default(text, message):
    with pytest.raises(gd.InputError, match=message):
        settled(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 3000 + "]" * 3000, "nested over 20"),
        (".".join("a" * 400) + ": 1", "nested over 20"),
        ("a: '" + "${" * 500 + "}" * 500 + "'", "nested over 20"),
        ("a: [" + "1," * 1001 + "]", "over 1000 items"),
        ("a: " + "b" * 20_000, "over 10000 characters"),
        ("a: " + "9" * 400, "over 100 digits"),
        ("#" * 2**20 + "\na: 1", "over 1048576 bytes"),
        (ninefold("a0: &a0 [1]", lambda k: f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]"), "over 5000 values"),
        ("a: &a [*a]", "stands for what holds it"),
        ("a: !!int x", "x is no int"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_beyond_the_limits_is_refused(text, message):
    Path("mine.yaml").write_text(text)
    with pytest.raises(gd.InputError, match=message):
        read_yaml(Path("mine.yaml"))


def test_interpolations_that_multiply_are_refused():
    require_resolvable({"a": {"b": "${.c}${d[0]}", "c": "${oc.env:X,a}"}, "d": ["${a.c}"]})
    with pytest.raises(gd.InputError, match="over 5000 values"):
        require_resolvable({"a0": "x"} | {f"a{k + 1}": f"${{a{k}}}" * 9 for k in range(12)})
    with pytest.raises(gd.InputError, match=r"a\.x -> b\.y -> a\.x"):
        require_resolvable({"a": {"x": "${b}"}, "b": {"y": "${oc.select:a}"}})


@pytest.mark.parametrize(
    "arguments",
    [["a=" + "[" * 3000], ["a=" + "1," * 1000], ["a." * 30 + "a=1"], ["a=" + "9" * 5000], ["a=1"] * 1001],
)
def test_a_command_line_beyond_the_limits_is_refused(arguments):
    with pytest.raises(gd.InputError, match="over"):
        require_modest_arguments(arguments)


def test_endless_defaults_and_sweeps_are_refused():
    Path("experiment").mkdir()
    Path("experiment/one.yaml").write_text("defaults: [other]")
    Path("experiment/other.yaml").write_text("defaults: [{/experiment: one}]")
    catalogue = Catalogue("train", [Path()])
    with pytest.raises(gd.InputError, match="includes itself"):
        translate(catalogue, ["experiment=one"])
    with pytest.raises(gd.InputError, match="over 10000 jobs"):
        translate(catalogue, ["seed=range(0,101)", "beta=range(0,100)"], multirun=True)


def test_a_found_rate_and_an_average_survive_a_resume(cli, tiny, stop_at):
    finder = callback("LearningRateFinder", ",num_training_steps:14,early_stop_threshold:null")
    average = callback("EMAWeightAveraging", ",decay:0.5").replace("mine", "average")
    cli("train", *tiny(*MATRIX), finder, average, "hydra.run.dir=whole")
    stop_at(14 + 3)
    cli("train", *tiny(*MATRIX), finder, average, "hydra.run.dir=broken", status=143)
    cli("resume", "broken")
    whole, broken = (read_content(Path(run, "checkpoints/last.ckpt")) for run in ("whole", "broken"))
    assert whole["config"]["learning_rate"] == broken["config"]["learning_rate"] != 0.02
    torch.testing.assert_close(whole["weights"], broken["weights"], rtol=0, atol=0)
    assert torch.equal(gd.read("broken/samples.h5"), gd.load("whole").sample(8, seed=0, batch_size=8).links)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (callback("BatchSizeFinder"), "use it in Python"),
        ("trainer.min_steps=9", "cannot be met"),
        ("trainer.limit_train_batches=0.01", "increase the `limit_train_batches`"),
    ],
)
def test_what_cannot_take_effect_gets_one_line(cli, tiny, setting, message):
    last = cli("train", *tiny(*MATRIX), setting, status=2).err.splitlines()[-1]
    assert last.startswith("error: ") and message in last

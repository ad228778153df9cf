"""A result belongs to the code and the data that made it."""

import json
import subprocess
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import gaugediff as gd
from gaugediff.experiment.commands import sweep
from gaugediff.experiment.runs import provenance
from gaugediff.training import ScoreModule

FILES = ["lattice=", "data.train=", "group=su2", "beta=2"]
PARTS = """
import gaugediff
from gaugediff.montecarlo.heatbath import HeatBath
import own_size

@gaugediff.register("corrector", "jitter")
def jitter():
    return lambda model, t, links, rng: links.move(links.noise(rng), own_size.SIZE)

@gaugediff.register("algorithm", "bath")
def bath(theory):
    return HeatBath(theory, 1)
"""


@pytest.fixture
def own_files():
    links = gd.generate(gd.Theory("su2", "4x4", beta=2), 30, algorithm="heatbath", seed=0)
    gd.write("ens/a.h5", links[:20])
    return lambda: gd.write("ens/b.h5", links[20:])


def test_an_edited_plugin_makes_new_samples_and_new_data(cli, refused, tiny, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("parts.py").write_text(PARTS)
    Path("own_size.py").write_text("SIZE = 0.1")
    arguments = tiny(
        "plugins=parts.py", "corrector=jitter", "algorithm=bath", "cache=cache", "hydra.run.dir=run"
    )
    found = []
    for name, text in [("own_size.py", "SIZE = 0.25"), ("parts.py", PARTS.replace("theory, 1", "theory, 2"))]:
        cli("train", *arguments, "overwrite=true")
        found.append(gd.read("run/samples.h5"))
        Path(name).write_text(text)
        assert f"{name} was changed" in refused("train", *arguments)
        assert f"{name} was changed" in refused("resume", "run")
    cli("train", *arguments, "overwrite=true")
    assert not torch.equal(found[0], found[1]) and not torch.equal(found[1], gd.read("run/samples.h5"))
    assert len({gd.read(path).real.sum().item() for path in Path("cache").glob("*_train_*.h5")}) == 2


def test_a_changed_checkpoint_or_gaugediff_is_reported(cli, refused, trained, monkeypatch):
    arguments = ["checkpoint=a.ckpt", "samples=4", "test=0", "diagnostics=false", "hydra.run.dir=run"]
    cli("export", trained, "a.ckpt")
    cli("sample", *arguments)
    monkeypatch.setattr(provenance, "source_hash", lambda: "edited")
    assert "gaugediff has changed" in cli("sample", *arguments).err
    content = torch.load("a.ckpt")
    torch.save(content | {"schedule": {"name": "paper", "sigma0": 1.0}}, "a.ckpt")
    assert "a.ckpt was changed" in refused("sample", *arguments)


def test_files_added_after_a_stop_are_reported(cli, refused, tiny, own_files, stop_at):
    Path("mine.yaml").write_text("data: {path: ens}")
    stop_at(3)
    cli("train", *tiny(*FILES, "experiment=mine.yaml", "overwrite=true", "hydra.run.dir=run"), status=143)
    (added,) = own_files()
    assert "b.h5 was added" in refused("resume", "run")
    added.unlink()
    cli("resume", "run")


@pytest.mark.parametrize("change", ["data", "config"])
def test_a_sweep_reports_what_changes_under_it(cli, tiny, own_files, stop_at, change):
    Path("mine.yaml").write_text("warmup: 0.2")
    stop_at(14)
    arguments = tiny(*FILES, "data.path=ens", "experiment=mine.yaml", "seed=0,1,2", "hydra.sweep.dir=s")
    cli("train", "-m", *arguments, status=143)
    own_files() if change == "data" else Path("mine.yaml").write_text("warmup: 0.3")
    assert "since the sweep began" in cli("resume", "s", status=2).err
    assert not Path("s/2/summary.json").exists()


def test_a_config_is_read_once_for_a_whole_sweep(cli, tiny, summary, monkeypatch):
    Path("mine.yaml").write_text("warmup: 0.2")
    execute = sweep.execute
    monkeypatch.setattr(
        sweep, "execute", lambda *job: (execute(*job), Path("mine.yaml").write_text("warmup: 0.3"))
    )
    cli("train", "-m", *tiny("experiment=mine.yaml", "clip=1,2", "steps=1", "hydra.sweep.dir=s"))
    assert summary("s/1")["config"]["warmup"] == 0.2


@pytest.mark.parametrize(
    "storage", [[], ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=s"]]
)
def test_a_resumed_search_without_a_seed_gives_each_trial_its_own_result(
    cli, tiny, summary, stop_at, storage
):
    search = [
        "sweep=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.sampler.seed=null",
        "model.layers=2",
        *storage,
    ]
    stop_at(5)
    cli("train", *search, *tiny("model=", "sampler.steps=", "steps=2", "hydra.sweep.dir=s"), status=143)
    cli("resume", "s")
    trials = [summary(path.parent) for path in Path("s").glob("*/summary.json")]
    best = OmegaConf.load("s/optimization_results.yaml")
    (winner,) = [
        trial for trial in trials if trial["config"]["learning_rate"] == best.best_params.learning_rate
    ]
    assert len(trials) == 3
    assert (
        best.best_value
        == winner["facts"]["objective"]
        == min(trial["facts"]["objective"] for trial in trials)
    )


def test_storage_with_a_new_sqlalchemy_is_refused(refused, monkeypatch):
    monkeypatch.setattr(sweep, "version", {"optuna": "2.10.1", "SQLAlchemy": "2.0.0"}.get)
    assert "sqlalchemy<2" in refused("train", "sweep=optuna", "hydra.sweeper.storage=sqlite:///study.db")


def test_a_run_records_versions_command_and_commit(cli, tiny, summary):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for words in (["init", "-q"], ["commit", "-q", "--allow-empty", "-m", "start"]):
        subprocess.run([*git, *words], check=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    cli("train", *tiny("hydra.run.dir=run"))
    cli("generate", "lattice=4x4", "samples=2", "out=a.h5")
    (start,) = json.loads(Path("run/provenance.json").read_text())["starts"]
    assert start == summary("run")["provenance"] == gd.open_source("run/samples.h5").attributes["provenance"]
    assert (
        start["git"]
        == {"commit": commit, "modified": False}
        == gd.open_source("a.h5").attributes["provenance"]["git"]
    )
    assert start["command"].startswith("gaugediff train lattice=4x4")
    assert torch.__version__.startswith(start["versions"]["torch"])
    assert start["versions"]["gaugediff"] == gd.__version__


def test_samples_of_one_seed_are_not_counted_twice(cli, refused, trained):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        cli(
            "sample",
            f"checkpoint={trained}",
            "samples=8",
            "test=0",
            "diagnostics=false",
            f"seed={seed}",
            f"out={name}.h5",
        )
    assert "b.h5 repeats configurations of a.h5" in cli("measure", "a.h5", "b.h5", status=2).err
    assert "16 configurations" in cli("measure", "a.h5", "c.h5").out
    assert "repeats" in cli("train", "data.path=[ab].h5", "beta=3", "logger=csv", status=2).err


def test_training_on_the_reference_is_refused(cli, tiny):
    cli("train", *tiny("test=16", "cache=cache"))
    (reference,) = Path("cache").glob("*_test_*.h5")
    own = tiny("lattice=", "data.train=", f"data.path={reference}", "test=16", "cache=cache")
    assert "the training files and the reference share 16" in cli("train", *own, status=2).err


@pytest.mark.parametrize("fault", [torch.OutOfMemoryError("CUDA"), None, KeyError("a bug")])
def test_a_sweep_outlives_any_failure_of_a_job(cli, tiny, monkeypatch, fault):
    step = ScoreModule.training_step

    def greedy(self, *arguments):
        if self.clip == 1:
            raise fault or torch.empty(2**60, dtype=torch.uint8)
        return step(self, *arguments)

    monkeypatch.setattr(ScoreModule, "training_step", greedy)
    cli("train", "-m", *tiny("clip=1,2", "steps=1", "hydra.sweep.dir=s"), status=2)
    assert ("Traceback" if isinstance(fault, KeyError) else "out of memory") in Path(
        "s/0/error.txt"
    ).read_text()
    assert Path("s/1/summary.json").exists()

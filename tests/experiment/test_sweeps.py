"""Several jobs or several processes."""

import csv
import sys
from pathlib import Path

import pytest
import torch
from forks import Command
from omegaconf import OmegaConf

import gaugediff
from gaugediff.storage.checkpoint import Checkpoint
from gaugediff.training import ScoreModule


def comparison(directory):
    return list(csv.DictReader(Path(directory, "comparison.csv").read_text().splitlines()))


def test_a_grid_goes_on_after_a_failure_and_ends_with_a_comparison(cli, tiny):
    result = cli(
        "train", "-m", *tiny("model=unet,conv", "lattice=3x4,4x4", "hydra.sweep.dir=a sweep"), status=2
    )
    assert "1 of the sweep's jobs failed" in result.err
    table = result.out[result.out.rindex("Report: ") :]
    assert table.count("objective  model") == 2 and table.count("has the lowest objective") == 1
    assert table.splitlines()[-1].startswith("Comparison: ")
    rows = comparison("a sweep")
    found = {(row["config.model.name"], row["config.lattice"]) for row in rows}
    assert found == {("unet", "4x4"), ("conv", "3x4"), ("conv", "4x4")}
    for name in ("comparison.csv", "comparison.html"):
        Path("a sweep", name).unlink()
    cli("report", "a sweep")
    assert comparison("a sweep") == rows
    assert Path("a sweep/comparison.html").exists()


def test_parallel_jobs_generate_their_ensemble_once():
    launcher = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep"]
    jobs = ["checkpoint=paper_2d_beta6", "lattice=4x4", "samples=8", "test=16", "sampler.steps=1,2"]
    result = Command("sample", *launcher, *jobs, "diagnostics=false", "cache=cache").wait()
    assert result.status == 0 and result.err.count("thermalising the reference:   0%") == 1
    assert len(comparison("sweep")) == 2


def test_submitit_runs_jobs_with_its_local_executor(script, cli, tiny):
    script("-m", "hydra/launcher=submitit_local", *tiny("hydra.sweep.dir=sweep"))
    assert len(comparison("sweep")) == 1
    launcher = OmegaConf.create(cli("train", "hydra/launcher=slurm", "--cfg", "hydra").out).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.timeout_min > 60


def test_optuna_survives_a_diverging_trial(cli, tiny, summary, monkeypatch):
    step, first = ScoreModule.training_step, []

    def spoiled(self, *arguments):
        first.append(self)
        outputs = step(self, *arguments)
        return outputs | {"loss": outputs["loss"] * (torch.nan if self is first[0] else 1)}

    monkeypatch.setattr(ScoreModule, "training_step", spoiled)
    search = ["sweep=optuna", "hydra.sweeper.n_trials=3", "objective.budget=10", "model.layers=2"]
    cli("train", *search, *tiny("model=", "sampler.steps=", "hydra.sweep.dir=sweep"))
    assert "diverged" in Path("sweep/0/error.txt").read_text()
    trials = [summary(f"sweep/{trial}") for trial in (1, 2)]
    objectives = [
        trial["raw"]["worst_bias"] + trial["cost"]["samples"]["staples"] / 10 - 1 for trial in trials
    ]
    best = OmegaConf.load("sweep/optimization_results.yaml")
    assert best.best_value == pytest.approx(min(objectives))
    assert {key.lstrip("+") for key in best.best_params} == {"learning_rate", "model.width", "sampler.steps"}


SPY = """
import atexit, os, signal, torch
from pathlib import Path
from gaugediff.experiment.runs import sampling
from gaugediff.training import ScoreModule

step, draw = ScoreModule.training_step, sampling.draw_batch

def spy_step(self, links, index):
    loss = step(self, links, index)
    weights = torch.cat([weight.flatten() for weight in self.parameters()])
    seen = {"links": links, "t": loss["t"], "weights": weights}
    torch.save(seen, f"step{self.global_step}_rank{self.global_rank}.pt")
    if self.global_step == 6 and self.global_rank == 0:
        os.kill(os.getpid(), signal.SIGTERM)
    return loss

def spy_draw(*arguments):
    if len(arguments) > 4:  # not a rehearsal
        with open(f"batches_rank{torch.distributed.get_rank()}", "a") as file:
            file.write("x")
    return draw(*arguments)

@atexit.register
def list_threads():
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    with open("threads_at_exit", "a") as file:
        file.write("".join(names))

ScoreModule.training_step, sampling.draw_batch = spy_step, spy_draw
"""


def test_two_ranks_train_one_model_stop_together_and_share_the_sampling(script, cli, tiny):
    Path("spy.py").write_text(SPY)
    arguments = tiny("trainer=ddp", "plugins=spy.py", "algorithm=heatbath")  # HMC may repeat a configuration
    script(*arguments, status=143)
    (run,) = Path("outputs").iterdir()
    assert Checkpoint.read(run).step == 7
    result = Command("resume", run, script=Path(sys.executable).with_name("gaugediff")).wait()
    assert result.status == 0

    for step in range(12):
        one, other = (torch.load(f"step{step}_rank{rank}.pt") for rank in range(2))
        assert torch.equal(one["weights"], other["weights"])
        assert not torch.equal(one["t"], other["t"])
        assert len(torch.cat([one["links"], other["links"]]).real.unique(dim=0)) == 16
    assert [Path(f"batches_rank{rank}").read_text() for rank in range(2)] == ["xx", "x"]
    assert "gloo" not in Path("threads_at_exit").read_text()  # one that is left can abort its process
    assert list(Path("outputs").iterdir()) == [run]
    assert result.out.count("bias / sigma") == 1

    cli("sample", f"checkpoint={run}", "samples=24", "sample_batch=8", "test=0", "out=alone.h5")
    torch.testing.assert_close(gaugediff.read("alone.h5"), gaugediff.read(run / "samples.h5"))

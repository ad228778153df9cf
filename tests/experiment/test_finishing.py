import math
import signal
from pathlib import Path

import pytest
import torch
from forks import interrupt, on_ranks

import gaugediff as gd
from gaugediff.storage.hdf5 import Ensemble

SAMPLE = ["sample", "checkpoint=su3_2d_beta6", "sampler.steps=2", "test=0", "finish=auto"]
SLOW = [
    "lattice=4x4",
    "samples=48",
    "sample_batch=16",
    "finish_with=hmc",
    "algorithm.steps=1",
    "diagnostics=false",
]


def test_the_report_shows_the_finish_beside_a_cold_and_a_hot_start(cli, summary):
    out = cli(*SAMPLE, "lattice=4x6", "samples=64", "hydra.run.dir=run").out
    found, page = summary("run"), Path("run/report.html").read_text()
    seen, cost = found["finished"]["convergence"], found["cost"]
    assert found["finished"]["algorithm"] == "heatbath" and found["finished"]["worst_bias"] < seen["bound"]
    raw, row = found["raw"]["observables"]["1x1"], seen["observables"]["1x1"]
    assert row["means"][0] == pytest.approx(raw["mean"])
    assert abs(row["start_bias"] - raw["bias"]) < 3 * row["start_error"]
    assert cost["finished"]["staples"] - cost["samples"]["staples"] == 4 * seen["updates"]
    assert cost["cold_start"]["staples"] >= 64 and cost["watching"]["staples"] > 0
    assert "from a cold start" in page and "from a hot start" in page and "not ruled out" in out


def test_without_a_reference_the_bound_is_the_verdict(cli, summary):
    job = [*SAMPLE, "checkpoint=su3_4d_beta3", "samples=16", "diagnostics=false", "lattice=4x4x4x4"]
    cli(*job, "hydra.run.dir=run")
    found = summary("run")
    finished = found["finished"]
    assert finished["status"] == "consistent" and finished["sentence"] == finished["convergence"]["sentence"]
    assert finished["worst_bias"] == finished["convergence"]["bound"] == found["facts"]["objective"]

    cli(*job, "finish_with=hmc", "algorithm.steps=1", "finish_limit=2", "hydra.run.dir=short")
    finished = summary("short")["finished"]
    assert finished["status"] != "consistent" and "limit of 2 updates" in finished["sentence"]
    assert (
        Ensemble("short/samples.h5").attributes["finish"]["updates"] == 2 and finished["worst_bias"] is None
    )


def test_rounds_resume_and_are_shared_among_ranks(cli, summary):
    cli(*SAMPLE, *SLOW, "finish_limit=64", "hydra.run.dir=whole")
    assert summary("whole")["finished"]["convergence"]["looks"][-3:] == [16, 32, 64]
    interrupt(signal.SIGKILL, "append", 8, *SAMPLE, *SLOW, "finish_limit=64", "hydra.run.dir=run")
    assert Path("run/samples.h5.earlier.partial").exists()
    on_ranks("resume", "run")
    assert torch.equal(gd.read("run/samples.h5"), gd.read("whole/samples.h5"))
    assert summary("run")["finished"] == summary("whole")["finished"]
    assert math.isclose(*(summary(name)["cost"]["finished"]["staples"] for name in ("run", "whole")))
    assert not list(Path().rglob("*.partial*"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("finish=soon", "finish, unless auto"),
        ("finish_limit=1", "finish_limit"),
        ("samples=1", "takes 3 conf"),
    ],
)
def test_refusals(refused, words, cause):
    assert cause in refused(*SAMPLE, "lattice=4x4", words)

from pathlib import Path

import pytest
import torch
from forks import on_ranks

import gaugediff as gd
from gaugediff.storage.checkpoint import Checkpoint

CASCADE = [
    *("model=cascade", "sampler=", "lattice=4x8", "group=su2", "algorithm=heatbath", "steps=6"),
    *("model.blocks=1", "model.coarse_blocks=1", "model.smooth_blocks=1", "model.final_layers=1"),
    *("sampler.coarse_steps=2", "sampler.smooth_steps=2", "sampler.relax_steps=2"),
]


def test_one_command_trains_resumes_and_judges_each_stage(cli, tiny, stop_at, summary, short_pilots):
    cli("train", *tiny(*CASCADE, "hydra.run.dir=whole"))
    judged = ["test=16", "diagnostics=true", "monitor.every=6", "finish=2", "finish_with=heatbath"]
    stop_at(3)
    cli("train", *tiny(*CASCADE, *judged, "hydra.run.dir=run"), status=143)
    out = cli("resume", "run").out
    torch.testing.assert_close(
        Checkpoint.read("run").weights, Checkpoint.read("whole").weights, rtol=0, atol=0
    )
    found, page = summary("run"), Path("run/report.html").read_text()
    assert list(found["stages"]) == ["2x4 from noise", "4x8 from true 2x4"]
    assert all(text in out and text in page for text in ("4x8 from true 2x4", "After 2 heat-bath updates"))
    assert found["cost"]["finished"]["staples"] - found["cost"]["samples"]["staples"] == 8
    assert found["finished"]["worst_bias"] < 1
    assert "Loss: cascade" in page and "score_matching" not in out

    cli("sample", "checkpoint=run", "lattice=6x4", "samples=2", "test=0", "diagnostics=false", "out=other.h5")
    assert gd.read("other.h5").shape[:3] == (2, 6, 4)
    for word, fault in (("lattice=4x5", "halved"), ("sampler=exact", "take sampler=cascade")):
        assert fault in cli("sample", "checkpoint=run", word, status=2).err
    cli(
        "train",
        *tiny(
            "init=run",
            "model=",
            "sampler=",
            "lattice=4x4",
            "action=iwasaki",
            "steps=1",
            "algorithm=heatbath",
            "hydra.run.dir=more",
        ),
    )
    assert Checkpoint.read("more").sampler["coarse_steps"] == 2


def test_few_large_files_train_on_windows_and_end_with_a_tuned_sampler(cli, stop_at, summary, monkeypatch):
    monkeypatch.setattr("gaugediff.experiment.commands.sizing._STEP_LINKS", 128)
    monkeypatch.setattr("gaugediff.experiment.commands.sizing._MONITORED_LINKS", 128)
    monkeypatch.setattr("gaugediff.experiment.commands.sizing._SAMPLED_LINKS", 128)
    monkeypatch.setattr("gaugediff.fields.windows._USUAL_LINKS", 128)
    theory = gd.Theory("su2", "16x20", 4.0)
    cold = torch.eye(2).cfloat().expand(6, 16, 20, 2, 2, 2)
    torch.save(gd.evolve(theory, cold, 20, seed=1).links, "data.pt")
    small = [word for word in CASCADE if word.startswith(("model", "sampler.", "steps"))]
    command = ["train", *small, "data.path=data.pt", "beta=4", "logger=csv", "cache=cache", "tune=24"]
    whole = cli(*command, "diagnostics=false", "hydra.run.dir=whole")
    assert "data.window=8x8 data.margin=1 batch_size=1 samples=16" in whole.out + whole.err
    assert [path.name[:6] for path in Path("cache").glob("*.h5")] == ["files_"]  # and no reference
    stored = Checkpoint.read("whole")
    assert stored.theory["lattice"] == theory.to_dict()["lattice"] and stored.sampler["relax_gain"] != 1
    assert summary("whole")["raw"]["tuned_on"] == stored.sampler["tuned_on"]
    assert all(
        "The sampler was tuned on 1x1" in x for x in (whole.out, Path("whole/report.html").read_text())
    )

    stop_at(3)  # within the steps of one region
    cli(*command, "diagnostics=false", "hydra.run.dir=run", status=143)
    cli("resume", "run")
    torch.testing.assert_close(Checkpoint.read("run").weights, stored.weights, rtol=0, atol=0)
    monkeypatch.setattr("gaugediff.experiment.commands.tuning.tuned_settings", None)  # it is done only once
    cli("resume", "run")
    assert Checkpoint.read("run").sampler == stored.sampler


def test_two_ranks_train_every_stage_and_then_one(tiny):
    again = "stages=[{steps:2,loss:{name:cascade,only:[rough]}}]"
    on_ranks("train", *tiny(*CASCADE, "trainer=ddp", again, "tune=1", "hydra.run.dir=run"))
    assert Checkpoint.read("run").sampler["tuned_on"]
    trained, last = Checkpoint.read("run/checkpoints/stage1.ckpt"), Checkpoint.read("run").weights
    assert {name[:7] for name, x in trained.weights.items() if not x.equal(last[name])} == {"parts.0"}
    later = [x[1:] for name, x in trained.weights.items() if name.endswith("readout.log_gain.coefficients")]
    assert trained.step == 6 and len(later) == 4 and all(x.any() for x in later)  # these start at zero


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ("lattice=4x7", "cannot be halved"),
        (
            "sampler=exact sampler.coarse_steps= sampler.smooth_steps= sampler.relax_steps=",
            "take sampler=cascade",
        ),
        ("lattice=16x16 data.window=2x8", "data.margin"),
        ("reference=data.path", "your own files"),
        ("tune=-1", "tune"),
        ("sampler.gain=0", "sampler.gain"),
        ("lag=true test=8 diagnostics=true", "lag=true needs a score from Haar noise"),
        ("callbacks=early_stopping", "monitor=val/own_loss"),
        (
            "group=u1 fermions=wilson fermions.kappa=0.1 algorithm=hmc finish=1 finish_with=heatbath",
            "no heat bath",
        ),
        ("finish_with=metropolis", "finish_with"),
    ],
)
def test_faults_show_before_any_work(refused, tiny, change, fault):
    assert fault in refused("train", *tiny(*CASCADE, *change.split()))

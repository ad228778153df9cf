"""The commands on the pretend GPU of `pretend.py`."""

import json

import pytest
from checks import assert_near
from pretend import pretend_gpu

import gaugediff as gd
from gaugediff.analysis import agreement
from gaugediff.experiment.commands.fitting import stages_of
from gaugediff.experiment.commands.session import probe_of
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.overrides import settings_for
from gaugediff.experiment.runs.directory import Job
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.plain import TorchField


@pytest.fixture(autouse=True)
def short_chains(monkeypatch, same_noise):
    """Each operation takes a hundred times longer here."""
    monkeypatch.setattr("gaugediff.montecarlo.chains._TUNING", 2)
    monkeypatch.setattr("gaugediff.montecarlo.evolution.TUNING", 6)
    monkeypatch.setattr("gaugediff.montecarlo.chains._PILOTS", (4,))
    monkeypatch.setattr("gaugediff.experiment.runs.diagnostics._RELAXATION", {"updates": 1, "chains": 2})


@pytest.mark.filterwarnings("ignore:.*has importance weights")
def test_every_command(cli, tiny, stop_at):
    small = ["group=su2", "algorithm=heatbath", "algorithm.overrelaxations=0", "chains=8", "samples=8"]
    training = [
        "model.channels=[]",
        "steps=3",
        "data.train=8",
        "monitor.every=3",
        "monitor.samples=2",
        "test=8",
    ]
    judging = ["sampler=exact", "chain=true", "finish=1", "diagnostics=true", "lag=true", "observables=3x3"]
    words = tiny(*small, *training, *judging, "backend=torch", "cache=cache")
    cli("train", *words, "hydra.run.dir=cpu")
    with pretend_gpu() as gpu:
        stop_at(2)
        cli("train", *words, "trainer=gpu", "hydra.run.dir=run", status=143)
        cli("resume", "run")
        cli(
            "sample",
            "checkpoint=run",
            "trainer=gpu",
            "samples=8",
            "test=0",
            "diagnostics=false",
            "out=again.h5",
        )
        cli("generate", *small, "algorithm.start=again.h5", "device=cuda:1", "out=more.h5")
        cli("refine", "more.h5", "samples=1", "finish_limit=2", "device=cuda", "out=fine.h5")
        found = json.loads(cli("measure", "more.h5", "device=cuda", "--kappa", "0.1", "--json").out)
        assert gpu.used == {0, 1}
    assert_near(gd.read("run/raw.h5"), gd.read("cpu/raw.h5"), 0.01)
    assert_near(gd.read("again.h5"), gd.read("run/raw.h5"), 1e-6)
    expected = json.loads(cli("measure", "more.h5", "--kappa", "0.1", "--json", "backend=torch").out)
    del expected["values"]["schwinger_dyson"]  # with fermions it is estimated from random sources
    for name, values in expected["values"].items():
        assert found["values"][name] == pytest.approx(values, abs=1e-4)


def test_a_rank_builds_on_its_own_gpu(tiny, monkeypatch, tmp_path):
    monkeypatch.setenv("LOCAL_RANK", "1")
    with pretend_gpu() as gpu:
        settled = settle(settings_for("train", tiny("trainer=ddp", "device=cuda", "observables=3x3")))
        probe_of(settled, Job(tmp_path))
        stages_of(settled)
        assert gpu.used == {1}


def test_a_missing_gpu_is_named(refused):
    with pretend_gpu():
        assert "sees 2 GPUs" in refused("check", "device=cuda:2")
        assert "one process" in refused("sample", "checkpoint=su3_2d_beta6", "trainer=ddp")


def test_check_passes_a_right_device_and_fails_a_wrong_one(cli, monkeypatch):
    monkeypatch.setattr(agreement, "BATCH", 1)
    lines = cli("check").out.splitlines()
    assert sum(line.endswith(" ok") for line in lines) == 15 and lines[-1] == "All operations agree."

    staples = TorchField.staples
    monkeypatch.setattr(TorchField, "staples", lambda self: staples(self) * (1 + 0.002 * self.data.is_cuda))
    monkeypatch.setattr(agreement, "_chains", lambda *_: (0.0, 0.0))  # other tests run these on the GPU
    monkeypatch.setattr(agreement, "_weights", lambda *_: (0.0, 0.0))
    with pretend_gpu():
        result = cli("check", "device=cuda", status=1)
    assert (
        "fails: force, force on one lattice of 8x8x8x8, 15 leapfrog steps" in result.err
        and "Dirac" not in result.err
    )


def test_check_passes_the_emulated_kernels(cli):
    lines = cli("check", "backend=emulated").out.splitlines()
    assert "emulated backend" in lines[0] and lines[-1] == "All operations agree."


def test_check_takes_both_backends_of_a_gpu_and_replaces_the_result_of_the_self_test(
    cli, monkeypatch, tmp_path
):
    from pretend_driver import gpu_with_driver

    def agreements(backend):
        return [agreement.Agreement("force", difference * (backend.name == "numba"), 0.1, 1.0)]

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("gaugediff.experiment.commands.check.agreements", agreements)
    with gpu_with_driver(tested=False):
        difference = 1.0
        result = cli("check", "device=cuda", status=1)
        assert "torch backend" in result.out and "backend=torch" not in result.err
        assert "backend=numba on cuda (pretend), which fails: force" in result.err
        with pytest.warns(match="wrong results for: force"):
            assert Backend(device="cuda").resolve(SU(3)) == "torch"
        difference = 0.0
        assert cli("check", "device=cuda").out.count(" ok\n") == 2
        assert Backend(device="cuda").resolve(SU(3)) == "numba"

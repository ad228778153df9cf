from pathlib import Path

import pytest
import torch

import gaugediff
from gaugediff.experiment.evaluation import sample
from gaugediff.experiment.overrides import settings_for
from gaugediff.storage.checkpoint import export
from gaugediff.storage.hdf5 import Ensemble


@pytest.fixture
def draw(trained):
    def run(directory, *overrides):
        quick = [f"checkpoint={trained}", "samples=16", "test=0", "diagnostics=false"]
        return sample(settings_for("sample", [*quick, *overrides]), Path(directory))

    return run


def test_sample_repeats_the_samples_of_the_run(cli, trained):
    result = cli("sample", f"checkpoint={trained}", "samples=64", "test=0", "out=mes échantillons.h5")
    assert torch.equal(gaugediff.read("mes échantillons.h5"), gaugediff.read(trained / "samples.h5")[:64])
    assert "bias / sigma" in result.out
    # Watching the observables on the way is not part of the cost.
    costs = [Ensemble(path).attributes["staples_per_sample"] for path in Path().glob("*.h5")]
    cli("sample", f"checkpoint={trained}", "samples=5", "test=0", "diagnostics=false", "out=x.h5")
    assert costs == [Ensemble("x.h5").attributes["staples_per_sample"]]


def test_the_stored_sampler_holds_unless_told_otherwise(draw, trained):
    export(trained, "hmd.ckpt", corrector={"name": "hmd", "steps": 2})
    stored = draw("a", "checkpoint=hmd.ckpt").config
    assert (stored["sampler"]["steps"], stored["corrector"]) == (4, {"name": "hmd", "steps": 2})
    adjusted = draw("b", "checkpoint=hmd.ckpt", "sampler.steps=2", "corrector.steps=1").config
    assert adjusted["sampler"] == stored["sampler"] | {"steps": 2}
    assert adjusted["corrector"] == {"name": "hmd", "steps": 1}
    exact = draw("c", "checkpoint=hmd.ckpt", "sampler=exact", "sampler.steps=5").config
    assert exact["corrector"] == {"name": "none"}


def test_another_lattice(draw):
    run = draw("run", "lattice=6x8", "samples=70")
    assert gaugediff.read("run/samples.h5").shape == (70, 6, 8, 2, 3, 3)
    assert run.verdict.worst_bias < 1


def test_the_finish_is_reported_apart(draw):
    run = draw("run", "sampler=sde", "sampler.steps=1", "finish=20", "samples=128")
    assert run.verdict.status == "biased"
    assert run.finished_verdict.worst_bias < 0.4
    assert run.finished.cost.staples >= 20
    total = Ensemble("run/samples.h5").attributes["staples_per_sample"]
    assert total == run.cost.staples + run.finished.cost.staples
    assert not torch.equal(gaugediff.read("run/raw.h5"), gaugediff.read("run/samples.h5"))


def test_weights_and_the_metropolis_chain(draw):
    run = draw("run", "sampler=exact", "sampler.steps=200", "samples=256", "chain=true")
    weights = run.verdict.weights
    assert abs(weights.log_z - weights.log_z_exact) < 4 * weights.log_z_error < 0.5
    raw, chain = Ensemble("run/raw.h5"), Ensemble("run/samples.h5")
    assert (chain.log_weights, chain.chains) == (None, 1)
    links = chain.read()
    moved = (links == raw.read()).flatten(1).all(1)[1:]
    stayed = (links[1:] == links[:-1]).flatten(1).all(1)
    assert (moved ^ stayed).all()
    assert 0 < moved.float().mean() == pytest.approx(run.facts["chain acceptance"])


def test_refusals(refused, trained):
    Path("mine.h5").write_text("precious")
    model = f"checkpoint={trained}"
    assert "already exists" in refused("sample", model, "out=mine.h5")
    assert "already exists" in refused("generate", "out=mine.h5")
    assert Path("mine.h5").read_text() == "precious"
    assert "use gaugediff convert" in refused("sample", model, "out=x.nersc")
    assert "checkpoint must be given" in refused("sample")
    assert "no such file" in refused("sample", "checkpoint=absent.ckpt")
    assert "unknown shipped model" in refused("sample", "checkpoint=absent")
    assert "another dimension" in refused("sample", model, "lattice=4x4x4x4")
    assert "GB of memory" in refused("sample", model, "lattice=65536x65536")
    assert "holds a run of train" in refused("sample", model, f"hydra.run.dir={trained}", "overwrite=true")
    assert "share one out" in refused("sample", "-m", model, "seed=1,2", "out=x.h5")

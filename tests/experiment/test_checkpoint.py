from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import gaugediff
from gaugediff.storage.checkpoint import LAST, VERSION, Checkpoint, export
from gaugediff.storage.hdf5 import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_checkpoints_of_every_version_give_the_score_that_they_gave(version, backend):
    expected = torch.load(FIXTURES / f"score_v{version}.pt", weights_only=True)
    model = gaugediff.load(FIXTURES / f"checkpoint_v{version}.ckpt", backend=backend)
    assert expected["score"].abs().max() > 0.1
    assert_close(model.score(expected["t"], expected["links"]), expected["score"], rtol=1e-4, atol=1e-4)


def test_a_cascade_from_before_the_relaxation_samples_as_it_did():
    content = torch.load(FIXTURES / "checkpoint_v4.ckpt")
    torch.save(content | {"version": 3}, "old.ckpt")
    export("old.ckpt", "exported.ckpt")
    new = gaugediff.load(FIXTURES / "checkpoint_v4.ckpt")
    expected = new.sample(1, sampler={"relax_steps": 0}, seed=1)
    for name in ("old.ckpt", "exported.ckpt"):
        assert torch.equal(gaugediff.load(name).sample(1, seed=1).links, expected.links)
    assert new.sample(1, seed=1).staples > expected.staples


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_ensembles_of_every_version_are_read(version):
    source = gaugediff.open_source(FIXTURES / f"ensemble_v{version}.h5")
    assert source.beta == 3.0
    assert torch.equal(source.read(), torch.load(FIXTURES / "score_v1.pt", weights_only=True)["links"])


def test_an_export_is_the_same_model_without_local_things(trained):
    cache = Path(Checkpoint.read(trained).config["cache"])  # that of whichever worker trained it
    export(trained, "small.ckpt", sampler={"name": "sde", "steps": 3})
    assert Path("small.ckpt").stat().st_size < (trained / LAST).stat().st_size / 2
    assert str(cache).encode() in (trained / LAST).read_bytes()
    assert str(cache.parent).encode() not in Path("small.ckpt").read_bytes()
    assert torch.load("small.ckpt", weights_only=True)["sampler"] == {"name": "sde", "steps": 3}
    links, t = gaugediff.read(trained / "samples.h5")[:3], torch.tensor([0.1, 0.5, 0.9])
    assert torch.equal(gaugediff.load("small.ckpt").score(t, links), gaugediff.load(trained).score(t, links))
    with pytest.raises(gaugediff.InputError, match="already exists"):
        export(trained, "small.ckpt")


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("touched"),)


def test_a_checkpoint_runs_no_code(trained, refused):
    good = Checkpoint.read(trained)
    Path("plugin.py").write_text("open('touched', 'w').close()")
    replace(good, config={"x": Touch()}).write(Path("pickle.ckpt"))
    assert "plain tensors" in refused("sample", "checkpoint=pickle.ckpt")
    replace(good, network={"name": "os.getcwd"}, config={"plugins": ["plugin.py"]}).write(Path("name.ckpt"))
    assert "not registered" in refused("sample", "checkpoint=name.ckpt")
    assert not Path("touched").exists()


def test_a_checkpoint_cannot_read_the_environment(trained, refused, monkeypatch):
    monkeypatch.setenv("STEPS", "1")
    replace(Checkpoint.read(trained), sampler={"name": "ode", "steps": "${oc.env:STEPS}"}).write(
        Path("a.ckpt")
    )
    assert "${oc.env:STEPS}" in refused("sample", "checkpoint=a.ckpt")


def test_damage_is_noticed(trained):
    whole = (trained / LAST).read_bytes()
    weight = max(Checkpoint.read(trained).weights.values(), key=torch.numel).numpy().tobytes()
    flipped = bytearray(whole)
    flipped[whole.index(weight)] ^= 1
    for damaged in (b"", whole[:100], whole[:-50], flipped):
        Path("bad.ckpt").write_bytes(damaged)
        with pytest.raises(gaugediff.InputError, match="damaged"):
            gaugediff.load("bad.ckpt")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": VERSION + 1}, "upgrade"),
        ({"format": None}, "not a gaugediff checkpoint"),
        ({"theory": {}}, "damaged"),
        ({"weights": None}, "damaged"),
        ({"weights": {}}, "do not fit"),
    ],
)
def test_other_content_is_refused(trained, change, message):
    torch.save(torch.load(trained / LAST, weights_only=True) | change, "other.ckpt")
    with pytest.raises(gaugediff.InputError, match=message):
        gaugediff.load("other.ckpt")

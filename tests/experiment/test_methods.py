"""A user's network states its method as the cascade does."""

from pathlib import Path

import pytest
import torch
import yaml

import gaugediff as gd
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.overrides import settings_for
from gaugediff.networks.interface import method_of
from gaugediff.networks.lines import WithLines
from gaugediff.registry import parts
from gaugediff.training import ScoreModule

THEORY = gd.Theory("su2", "3x4", 2.0)
PARTS = {"loss": "early_loss", "sampler": "early_sampler"}


class Base(gd.nn.Network):
    condition_names = ("guide", "style")

    def __init__(self):
        super().__init__()
        self.readout = gd.nn.Readout()

    def forward(self, t, links, guide=None, style=None):
        return self.readout(t, links.staples().adjoint(), links)


class Early(Base):
    method = gd.nn.Method(**PARTS, batch_size=5, latest=0.5, completed_by=("guide",))


class Former(Base):
    """As in the release 0.6."""

    default_parts, latest = PARTS, 0.5


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    def loss(model, links, rng):
        return model.score(0.1, links).abs().flatten(1).mean(1)

    monkeypatch.setitem(parts("network"), "early", Early)
    monkeypatch.setitem(parts("loss"), "early_loss", loss)
    monkeypatch.setitem(parts("sampler"), "early_sampler", lambda model, links, rng, steps=1: links)


@pytest.mark.parametrize("kind", [Early, Former])
def test_a_network_brings_its_parts_and_its_limit(kind, rng):
    module, links = ScoreModule(THEORY, kind()), THEORY.group.haar((1, 3, 4, 2), rng).cfloat()
    assert {kind: module.hparams[kind]["name"] for kind in PARTS} == PARTS
    with pytest.raises(gd.InputError, match="take sampler=early_sampler"):
        module.model.sample(1, sampler="ode")
    with pytest.raises(gd.InputError, match=r"only up to t = 0\.50"):
        module.model.score(0.99, links)
    assert len(module.model.given(guide=1).sample(1, sampler="ode", lattice="4x4")) == 1
    wrapped = WithLines(kind(), THEORY.lattice)
    assert method_of(wrapped) == method_of(kind) == method_of(kind())
    assert (wrapped.latest, wrapped.default_parts) == (kind.latest, kind.default_parts) == (0.5, PARTS)


def test_only_the_named_conditions_complete_a_network():
    assert ScoreModule(THEORY, Former()).model.given(style=1).method.reaches_noise
    with pytest.raises(gd.InputError, match="needs a score from Haar noise"):
        ScoreModule(THEORY, Early()).model.given(style=1).sample(1, sampler="ode")


def test_a_plain_modules_attributes_are_its_own():
    module = torch.nn.Identity()
    module.method, module.latest = "rk4", 0.1
    assert method_of(module) == gd.nn.Method()


@pytest.mark.parametrize(
    ("typed", "sampler", "batch_size"),
    [
        ("model=conv", {"name": "kinetic", "steps": 100, "power": 2.0, "stride": 0.22, "friction": 0.6}, 32),
        ("model=cascade", {"name": "cascade", "steps": 10}, 16),
        ("model=cascade sampler.steps=100 batch_size=32", {"name": "cascade", "steps": 100}, 32),
        ("model=cascade sampler.name=kinetic sampler.steps=3", {"name": "kinetic"}, 16),
        ("model=early sampler.steps=3", {"name": "early_sampler", "steps": 3}, 5),
        ("model=early sampler=ode", {"name": "ode"}, 5),
        ("model._target_=own_method.Net", {"name": "sde"}, 7),
        ("init=su3_4d_beta6_cascade_small", {"name": "cascade"}, 32),
    ],
)
def test_the_commands_take_a_methods_defaults(cli, typed, sampler, batch_size):
    Path("own_method.py").write_text(
        "import gaugediff as gd\nimport torch\n"
        "class Net(torch.nn.Module):\n    method = gd.nn.Method(sampler='sde', batch_size=7)\n"
    )
    words = [*typed.split(), "plugins=own_method.py"]
    settings = settle(settings_for("train", words)).settings
    assert sampler.items() <= settings.sampler.items() and settings.batch_size == batch_size
    if typed == "model=cascade":
        assert yaml.safe_load(cli("train", *words, "--cfg").out)["sampler"] == settings.sampler == sampler


def test_a_changed_gain_ends_the_claim_of_a_tuning():
    recipe = gd.load("su3_4d_beta6_cascade_small").recipe
    for change in ({"steps": 3}, {"gain": recipe.sampler["gain"]}):
        assert recipe.sampling_with(change, None).sampler["tuned_on"] == recipe.sampler["tuned_on"]
    assert "tuned_on" not in recipe.sampling_with({"gain": 1.5}, None).sampler
    typed = ["checkpoint=su3_4d_beta6_cascade_small", "sampler.relax_gain=1.5"]
    assert "tuned_on" not in settle(settings_for("sample", typed)).settings.sampler

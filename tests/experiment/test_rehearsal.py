"""The checks before a job run on a small lattice, unless a part needs the real one."""

from contextlib import nullcontext

import pytest
import torch

import gaugediff
from gaugediff.diffusion.drawing import draw_batch
from gaugediff.diffusion.ode import ODE
from gaugediff.diffusion.sampler import Samples
from gaugediff.experiment.commands.fitting import stages_of
from gaugediff.experiment.commands.settle import settle
from gaugediff.experiment.overrides import settings_for
from gaugediff.experiment.runs import memory
from gaugediff.experiment.runs.sampling import Sampling
from gaugediff.fields.cost import count_staples
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.rehearsal import rehearsed, stand_ins
from gaugediff.problems import InputError


@pytest.mark.parametrize(
    ("lattice", "halvings", "expected"),
    [
        ("24x24x24x24", 0, ["4x4x4x4", "8x8x8x8", "16x16x16x16"]),
        ("12x12x12x24", 1, ["8x8x8x12"]),
        ("4x4x4x4", 0, []),
        ("3x128", 0, ["3x48", "3x96"]),
    ],
)
def test_stand_ins_grow_and_keep_extents_unequal(lattice, halvings, expected):
    assert list(map(str, stand_ins(Lattice.parse(lattice), halvings))) == expected


def test_the_real_lattice_decides_about_a_fault():
    def attempt(lattice):
        if lattice.sites != 128**2:
            raise RuntimeError("shapes do not match")
        raise InputError("the true fault")

    with pytest.raises(InputError, match="the true fault"):
        rehearsed(attempt, Lattice((128, 128)))
    assert rehearsed(lambda lattice: torch.zeros(lattice.extents)[40].shape, Lattice((128, 128))) == (64,)


def test_a_sampler_with_its_own_call_is_still_called(rng):
    class Cold(ODE):
        def __call__(self, model, links, rng, observe=None):
            return Samples(links @ links.adjoint())

    links = draw_batch(gaugediff.load("su3_2d_beta6", lattice="4x4"), Cold(), 2, rng).links
    assert (links - torch.eye(3)).abs().max() < 1e-5


@pytest.mark.parametrize("window", [[], ["data.window=32x32"]])
def test_a_cascade_is_refused_by_the_memory_of_its_own_loss(window, monkeypatch):
    counted, count = [], memory._counted
    monkeypatch.setattr(memory, "available", lambda: 0.7e9)
    monkeypatch.setattr(memory, "_counted", lambda *given: counted.append(count(*given)) or counted[-1])
    typed = ["model=cascade", "lattice=128x192", "batch_size=1", "samples=1", "chains=1", *window]
    with pytest.raises(InputError, match="batch_size=1 on 128x192") if not window else nullcontext():
        stages_of(settle(settings_for("train", typed)))
    assert all(counted)


def test_a_rehearsal_is_a_small_share_of_one_sample():
    model = gaugediff.load("su3_4d_beta6_cascade", lattice="16x16x16x16")
    with count_staples() as cost:
        assert Sampling(model, model.recipe.sampler, model.recipe.corrector, 1, 1, 0).rehearse().staples > 0
    assert 0 < cost.per_sample(model.theory.lattice, 1) < 0.02 * 500

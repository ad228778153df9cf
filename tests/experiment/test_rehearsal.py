"""The checks before a job run on a small lattice, unless a part needs the real one."""

import pytest
import torch

import gaugediff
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


def test_a_rehearsal_is_a_small_share_of_one_sample():
    model = gaugediff.load("su3_4d_beta6_cascade", lattice="16x16x16x16")
    with count_staples() as cost:
        assert Sampling(model, model.recipe.sampler, model.recipe.corrector, 1, 1, 0).rehearse().staples > 0
    assert 0 < cost.per_sample(model.theory.lattice, 1) < 0.02 * 500

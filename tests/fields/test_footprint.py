"""Counting the memory of tensors, and the layers that save it on very large fields."""

import pytest
import torch

import gaugediff
from gaugediff.fields.footprint import peak_of
from gaugediff.fields.group import SU
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lattice import Lattice


def test_the_peak_counts_what_is_alive_at_once_and_no_view():
    def work():
        first = torch.zeros(1000)
        for _ in range(3):
            (first[:500].view(5, 100), heap.floats(2000))

    assert peak_of(work) == 4 * 3000


@pytest.mark.parametrize(("extents", "batch"), [((4, 4, 4, 4), 1), ((3, 5, 7, 3), 2), ((2, 3), 17)])
def test_the_room_of_a_batch_is_known_beforehand(extents, batch, backend):
    lattice = Lattice(extents)
    room = backend.padded(SU(3), lattice, batch) * lattice.links * 72
    assert backend.unit(SU(3), lattice, batch).data.nbytes == pytest.approx(room)


@pytest.mark.parametrize(("lattice", "batch"), [("8x8x8x8", 1), ("4x4x4x4", 32)])
def test_a_very_large_cascade_holds_under_nine_fields_and_gives_the_same_bits(lattice, batch):
    model, found = gaugediff.load("su3_4d_beta6_cascade", lattice=lattice), []
    short = {"steps": 2, "final_steps": 1, "relax_steps": 2, "coarse_steps": 1, "smooth_steps": 1}

    def work():
        found.append(model.sample(batch, sampler=short, seed=0).links)

    work()
    assert peak_of(work, scale=1000) < 9 * found[0].nbytes
    assert torch.equal(found[0], found[-1])

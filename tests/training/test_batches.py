from collections import Counter

import pytest
import torch

import gaugediff as gd
from gaugediff.fields.group import SU
from gaugediff.training import EnsembleDataModule
from gaugediff.training.batches import Passes
from gaugediff.training.optimisation import one_cycle

THEORY = gd.Theory("su2", "2x2", beta=1)


def links_of(count, extents=(2, 2)):
    return SU(2).haar((count, *extents, 2), torch.Generator().manual_seed(count))


def source_of(folder, count, **options):
    return gd.open_source(gd.write(folder / "data.h5", links_of(count), **options))


def test_the_rate_makes_one_cycle():
    rates = [one_cycle(step / 100, 0.3) for step in range(101)]
    assert rates[:31] == sorted(rates[:31])
    assert rates[30:] == sorted(rates[30:], reverse=True)
    assert (rates[0], rates[30], rates[100]) == pytest.approx((0.04, 1, 0))
    assert one_cycle(0, 0) == 1


def test_ranks_share_out_each_pass_over_the_data(tmp_path):
    source = source_of(tmp_path, 20)
    ranks = [Passes(source, 20, 3, 0, rank, 2) for rank in range(2)]
    rows = [row for step in range(10) for batches in ranks for row in batches.rows(step)]
    passes = [rows[:20], rows[20:40], rows[40:]]
    assert all(sorted(one) == list(range(20)) for one in passes)
    assert passes[0] != passes[1]
    assert Passes(source, 20, 3, 0, 1, 2).rows(7) == ranks[1].rows(7)


def test_weighted_data_are_drawn_by_weight(tmp_path):
    weights = torch.tensor([0.0, 0.1, 0.2, 0.7])
    batches = Passes(source_of(tmp_path, 4, log_weights=weights.log() + 1000), 4, 100, 0)
    counts = Counter(row for step in range(40) for row in batches.rows(step))
    assert counts[0] == 0
    assert [counts[row] / 4000 for row in range(4)] == pytest.approx(weights.tolist(), abs=0.03)


def test_the_last_tenth_of_own_files_is_held_out(tmp_path):
    data = EnsembleDataModule(THEORY, source_of(tmp_path, 40).paths[0], batch_size=9)
    assert torch.equal(torch.cat(list(data.val_dataloader())), links_of(40)[36:])
    trained = torch.cat(list(data.train_dataloader())).real.flatten(1)
    assert torch.equal(trained.unique(dim=0), links_of(40)[:36].real.flatten(1).unique(dim=0))


def test_other_lattices_take_their_turns():
    others = [links_of(4, (2, 4)), links_of(6, (2, 6))]
    data = EnsembleDataModule(THEORY, links_of(8), 0, batch_size=2, others=others, others_every=4, seed=0)
    batches = list(data.train_dataloader())
    assert [batch.shape[2] for batch in batches] == [2, 2, 4, 6] * 2
    assert len(torch.cat([batch for batch in batches if batch.shape[2] == 2]).real.unique(dim=0)) == 8

from collections import Counter

import pytest
import torch
from checks import DOUBLE, assert_near
from hypothesis import given
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.windows import Window
from gaugediff.training import EnsembleDataModule
from gaugediff.training.batches import Passes, Reader
from gaugediff.training.optimisation import one_cycle

THEORY = gd.Theory("su2", "2x2", beta=0)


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
    ranks = [Passes(Reader(source), 20, 3, 0, rank, 2) for rank in range(2)]
    rows = [row for step in range(10) for batches in ranks for row in batches.rows(step)]
    passes = [rows[:20], rows[20:40], rows[40:]]
    assert all(sorted(one) == list(range(20)) for one in passes)
    assert passes[0] != passes[1]
    assert Passes(Reader(source), 20, 3, 0, 1, 2).rows(7) == ranks[1].rows(7)


def test_weighted_data_are_drawn_by_weight(tmp_path):
    weights = torch.tensor([0.0, 0.1, 0.2, 0.7])
    batches = Passes(Reader(source_of(tmp_path, 4, log_weights=weights.log() + 1000)), 4, 100, 0)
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


def test_couplings_take_turns_and_each_goes_through_all_its_data():
    train = {beta: gd.generate(THEORY.at(beta), 4, algorithm="heatbath", seed=0) for beta in (1.0, 2.0)}
    batches = list(
        EnsembleDataModule(THEORY, train, 0, batch_size=2, betas=[2, 1], seed=0).train_dataloader()
    )
    assert [batch["beta"] for batch in batches] == [1, 2, 1, 2]
    seen = torch.cat([batch["links"] for batch in batches[1::2]])
    assert torch.equal(seen.real.flatten(1).unique(dim=0), train[2.0].real.flatten(1).unique(dim=0))


@given(st.lists(st.integers(4, 7), min_size=2, max_size=3), st.integers(0, 2**20))
def test_the_links_inside_a_window_have_their_true_staples(extents, seed):
    whole, rng = Lattice(tuple(extents)), torch.Generator().manual_seed(seed)
    window = Window(whole, Lattice((4, *extents[1:-1], 4)), margin=1)
    links = SU(2).haar((2, *whole.link_shape), rng, torch.complex128)
    cut, expected = (
        window.cut(x, 3, rng.manual_seed(seed)) for x in (links, DOUBLE.pack(links).staples().unpack())
    )
    found = DOUBLE.pack(cut).staples().take(window.inside).matrices()
    assert_near(found, DOUBLE.pack(expected).take(window.inside).matrices(), 1e-12)


def test_a_gap_parts_correlated_held_out_data_from_the_training(tmp_path):
    links, chain = links_of(1, (4, 4)), []
    for seed in range(400):
        links = gd.hmc(links, beta=8, trajectories=1, steps=1, seed=seed)
        chain.append(links)
    source = gd.open_source(gd.write(tmp_path / "chain.h5", torch.cat(chain)))
    source.chains = 1
    data = EnsembleDataModule(gd.Theory("su2", "4x4", action="unknown"), source, 40, batch_size=1)
    assert 250 < len(data.train_dataloader()) < 350

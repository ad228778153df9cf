import pytest
import torch
from cascades import QUICK, SMALL
from checks import quiet_trainer, random_links
from hypothesis import given
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.fields.windows import Region, Window
from gaugediff.multiscale import regions
from gaugediff.physics.observables import wilson_loop
from gaugediff.training import EnsembleDataModule, ScoreModule


@given(st.lists(st.integers(2, 24), min_size=2, max_size=4), st.integers(1, 2), st.integers(1, 4))
def test_a_region_can_be_blocked_and_is_bounded(quarters, levels, count):
    whole = Lattice(tuple(4 * n for n in quarters))
    window = Window(whole, Lattice((8,) * whole.dimension), 1)
    region = regions.region_for(window, count, levels)
    assert all(n % 2**levels == 0 for n in region.part.extents)
    assert all(region.part.extents[mu] >= 16 for mu in region.cuts)
    assert region.part.sites <= max(24**whole.dimension, 1.25 * count * 16**whole.dimension)


def test_a_window_does_not_wrap_around_an_end():
    places = torch.arange(7.0).view(1, 7, 1).expand(1, 7, 5)
    firsts = Window(Lattice((7, 5)), Lattice((4, 5)), 1, (0,)).cut(places, 200, generator(0))[:, 0, 0]
    assert set(firsts.tolist()) == {0, 1, 2, 3}


def test_no_stage_counts_a_plaquette_of_a_cut():
    """A smooth field is cut twice. Loops across a cut are random, so a mean over them would fall."""
    theory = gd.Theory("su2", "40x48", 60.0)
    model = ScoreModule(theory, SMALL | {"levels": 2}, seed=1).model
    smooth = gd.evolve(theory, torch.eye(2).cfloat().expand(1, 40, 48, 2, 2, 2), 10, seed=1).links
    g = theory.group.haar((1, 40, 48), generator(1))
    smooth = gd.fields.lattice.gauge_transform(smooth, g)
    window = Window(theory.lattice, Lattice((6, 8)), 1)
    piece = regions.region_for(window, 2, 2)
    links, region = model.pack(piece.cut(smooth, 1, generator(2))), Region(window, 32, piece.cuts, (0,))
    examples = list(regions.examples_in(model, links, region, generator(3)))
    assert piece.cuts == (0, 1) and wilson_loop(links, 1, 1) < 0.95
    assert [x.stage.name for x in examples] == ["final", "refining0", "refining1", "smooth", "rough"]
    for _, own, given_field, inside in examples:
        loops = (own @ own.staples()).take(inside).traces().real / 4
        assert loops.min() > 0.4 and loops.mean() > 0.85
        if given_field is not None:  # both are cut at the same place, and in the same gauge
            assert (own.product(given_field, adjoint_right=True).traces().real / 2).mean() > 0.8


def test_a_region_is_blocked_once_for_several_steps(rng, monkeypatch):
    theory, blocked, levels = gd.Theory("su2", "16x24", None, "unknown"), [], regions._levels
    monkeypatch.setattr(regions, "_levels", lambda *given: blocked.append(1) or levels(*given))
    links = random_links(theory.group, (16, 24), 3, rng).cfloat()
    module = ScoreModule(theory, SMALL, seed=1)
    data = EnsembleDataModule(theory, links, 0, batch_size=2, window="6x8", margin=1, seed=1)
    quiet_trainer(max_steps=5).fit(module, datamodule=data)
    assert len(blocked) == 2  # four steps cover a configuration
    assert not module.model.network.winding_lines.extents.any()
    assert module.model.sample(1, sampler=QUICK).links.shape == links[:1].shape


def test_windows_that_another_loader_has_cut_are_refused(rng):
    module = ScoreModule(theory := gd.Theory("su2", "8x8", 4.0), SMALL)
    links = module.model.backend.haar(theory.group, theory.lattice, 1, rng)
    with pytest.raises(gd.InputError, match="cuts its own windows"):
        module.loss.terms(module.model, links, rng, Window(Lattice((16, 16)), theory.lattice, 1).inside)

import numpy as np
import pytest
import torch
from cascades import PLANE, QUICK, SMALL
from checks import random_links
from hypothesis import given
from hypothesis import strategies as st

import gaugediff as gd
from gaugediff.multiscale import tuning
from gaugediff.multiscale.sampler import CascadeSampler
from gaugediff.training import ScoreModule


class Curved:
    """Four correlated observables of three knobs. The last knob changes only the noise."""

    knobs = "abc"
    slopes = np.array([[3.0, 1, 0], [2, 2, 0], [1, 3, 0], [0, 2, 0]])
    possible = staticmethod(np.asarray)

    def __init__(self, seed, best):
        self.seed, self.best = seed, np.array([*best, 0])

    def bias(self, change):
        linear = self.slopes @ (change - self.best)
        return linear + 0.02 * linear**2

    def __call__(self, change, count, stream):
        rng = np.random.default_rng([self.seed, stream, int(change[2] != 0)])
        return self.bias(change) + 0.9 * rng.normal(size=(count, 1)) + 0.4 * rng.normal(size=(count, 4))


@given(st.integers(0, 99), st.tuples(st.floats(-1, 1), st.floats(-1, 1)))
def test_the_gains_are_found_and_a_slope_of_pure_noise_is_not_followed(seed, best):
    trials = Curved(seed, best)
    change = tuning._best_change(trials, trials(trials.best, 4000, 9), 4000, 2000, trials)
    assert abs(trials.bias(change)).max() < 0.15 and abs(change[2]) < 0.5


def test_a_tuning_that_runs_away_is_given_up():
    trials = Curved(0, (0, 0))
    true = trials(trials.best, 400, 9)
    trials.bias = lambda change: 5 + trials.slopes @ abs(change)  # no change helps, whatever the slopes say
    assert tuning._best_change(trials, true, 400, 400, trials) is None


def test_a_relaxation_that_ends_worse_than_none_is_left_out(rng, monkeypatch):
    def measured(trials, change, count, stream):
        return np.random.default_rng(stream).normal(9.0 * bool(trials.sampler.relax_steps), 1, (count, 5))

    monkeypatch.setattr(tuning._Trials, "__call__", measured)
    model = ScoreModule(gd.Theory("su2", "4x8", None, "unknown"), SMALL).model
    links = random_links(PLANE.group, (4, 8), 8, rng).cfloat()
    monkeypatch.setattr(tuning._Observables, "__call__", lambda *_: np.zeros((8, 5)))
    assert gd.cascade.tune(model, links, 200).keys() == {*list(tuning.KNOBS)[:4], "tuned_on"}


@pytest.mark.parametrize("beta", [3.0, 16.0])
def test_the_stride_for_an_unknown_action_follows_the_force(beta):
    """An untrained score with a force stands for one that has learned it, and has not been told its size."""
    theory, sampler = gd.Theory("su2", "8x12", beta), CascadeSampler()
    model = ScoreModule(theory, SMALL).model
    links = model.pack(gd.evolve(theory, torch.eye(2).cfloat().expand(8, 8, 12, 2, 2, 2), 20, seed=1).links)
    assert tuning._with_relaxation(model, sampler, links)["relax_stride"] == pytest.approx(0.55, rel=0.2)


def test_faulty_data_and_too_few_samples_are_refused(rng):
    model = ScoreModule(PLANE, SMALL, sampler=QUICK).model
    links = random_links(PLANE.group, (4, 8), 4, rng).cfloat()
    for data, samples, fault in ((links, 3, "samples"), (2 * links, 64, "SU"), (links[:, 0], 64, "shape")):
        with pytest.raises(gd.InputError, match=fault):
            gd.cascade.tune(model, data, samples)

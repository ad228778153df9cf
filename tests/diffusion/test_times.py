"""The loss in nats, and times that are drawn by importance."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import iv

import gaugediff as gd
from gaugediff.diffusion.loss import VALIDATION
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.ode import ODE
from gaugediff.diffusion.schedules import PaperSchedule
from gaugediff.diffusion.times import by_importance
from gaugediff.physics.exact_score import exact_score
from gaugediff.registry import build

THEORY = gd.Theory("su2", None, beta=3)
EVEN = (torch.arange(200_000, dtype=torch.float64) + 0.5) / 200_000


@given(st.sampled_from(["paper", "exponential"]), st.sets(st.sampled_from([0.3, 0.7, 0.9, 0.97]), min_size=1))
def test_importance_leaves_integrals_alone_and_gives_each_window_its_share(name, windows):
    schedule, windows = build("schedule", {"name": name}, theory=THEORY), sorted(windows)
    t, stretch = by_importance(EVEN, schedule, windows)
    assert [(t**k * stretch).mean().item() for k in (0, 3)] == pytest.approx([1, 1 / 4], abs=2e-3)
    counts = np.histogram(1 - schedule.signal(t), [-1, *windows, 1])[0] / len(t)
    assert counts == pytest.approx(1 / len(counts), abs=5e-3)


class Exact(ScoreModel):
    def forward(self, t, links, factor=1.0):
        return links.pack(exact_score(self.theory, self.schedule.variance(t), links.unpack()))


@pytest.mark.parametrize("times", ["uniform", "importance"])
def test_the_exact_score_gains_the_relative_entropy_of_the_theory(times, rng):
    """de Bruijn's identity. For SU(2), Z = 2 I_1 / beta and <Re Tr U / 2> = I_2 / I_1."""
    entropy = 3 * iv(2, 3) / iv(1, 3) - np.log(2 * iv(1, 3) / 3)
    links = DOUBLE.pack(gd.generate(THEORY, 40_000, seed=1, chains=4000, dtype=torch.complex128))
    model = Exact(torch.nn.Identity(), PaperSchedule(THEORY), THEORY, DOUBLE)
    nats = replace(VALIDATION, times=times).terms(model, links, rng).nats
    assert nats.std() / 200 < 0.02 * entropy
    assert_mean(-nats, entropy)


def test_knots_bend_the_time_grid():
    def times(steps):
        return [start for start, _ in ODE(steps=steps, knots=[0.5, 0.9]).intervals()]

    assert times(3) == pytest.approx([1, 0.9, 0.5])
    assert times(6) == pytest.approx([1, 0.95, 0.9, 0.7, 0.5, 0.25])

import math

import numpy as np
import pytest
import torch
from checks import DOUBLE, assert_mean, scrambled_model

from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.ode import ODE
from gaugediff.diffusion.schedules import PaperSchedule
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.physics.exact import exact_mean
from gaugediff.physics.exact_score import exact_score
from gaugediff.physics.observables import measure
from gaugediff.physics.theory import Theory
from gaugediff.registry import build


class ExactScore(ScoreModel):
    def __init__(self, theory, schedule):
        super().__init__(
            torch.nn.Identity(), build("schedule", {"name": schedule}, theory=theory), theory, Backend()
        )

    def forward(self, t, links, factor=1.0):
        score = exact_score(
            self.theory, self.schedule.variance(t).item(), links.unpack().to(torch.complex128)
        )
        return self.backend.pack(score * factor)


class Force(ScoreModel):
    """The score of the theory itself at all times, with a schedule that transports next to nothing."""

    def __init__(self, theory):
        super().__init__(torch.nn.Identity(), PaperSchedule(theory, sigma0=1e-6, eps=1.0), theory, Backend())

    def forward(self, t, links, factor=1.0):
        return self.theory.kick(links, factor, None)


def sample(model, count, rng, corrector=None, **settings):
    sampler = build("sampler", settings, corrector=corrector and build("corrector", corrector))
    return sampler(model, model.backend.haar(model.theory.group, model.theory.lattice, count, rng), rng).links


@pytest.mark.parametrize(
    ("schedule", "settings"),
    [
        ("paper", {"name": "ode", "integrator": "rk4"}),
        ("paper", {"name": "ode", "integrator": "lie"}),
        ("exponential", {"name": "ode", "steps": 16}),
        ("paper", {"name": "kinetic"}),
        ("paper", {"name": "sde", "noise": 0.0, "steps": 100}),
        ("paper", {"name": "sde", "noise": 0.5, "steps": 100}),
        ("paper", {"name": "sde", "noise": 1.0, "steps": 200}),
        ("exponential", {"name": "sde", "noise": 1.0, "steps": 150}),
        ("paper", {"name": "ode", "steps": 6, "corrector": {"name": "hmd", "steps": 5, "length": 0.5}}),
        ("paper", {"name": "sde", "steps": 80, "noise": 0.3, "corrector": {"name": "langevin", "steps": 1}}),
    ],
)
def test_the_exact_score_gives_the_exact_density(schedule, settings, group, rng):
    theory = Theory(group, MATRIX, 6.0)
    links = sample(ExactScore(theory, schedule), 1024, rng, **settings)
    for name, values in measure(links, ["trace", "trace_squared"]).items():
        assert_mean(values, exact_mean(theory, name))


@pytest.mark.parametrize("integrator", ["rk4", "lie"])
def test_both_integrators_are_of_fourth_order(integrator, group, rng):
    model = scrambled_model(
        Theory(group, Lattice((2, 3)), 3.0), {"name": "conv", "channels": []}, DOUBLE, 0.4
    )
    start = DOUBLE.haar(group, model.theory.lattice, 2, rng)
    coarse, fine, finest = (
        ODE(steps=k, integrator=integrator)(model, start, rng).links.unpack() for k in (12, 24, 48)
    )
    assert math.log2((coarse - fine).norm() / (fine - finest).norm()) == pytest.approx(4, abs=0.25)


def test_the_forward_ode_undoes_the_reverse_one(backend, rng):
    model = scrambled_model(
        Theory(SU(3), Lattice((2, 3)), 6.0), {"name": "conv", "channels": []}, backend, 0.4
    )
    start, ode = backend.haar(SU(3), model.theory.lattice, 2, rng), ODE(steps=16)
    data = ode(model, start, rng).links
    *_, (t, back) = ode.forward(model, data)
    assert t == 1 and (back - start).unpack().abs().max() < 1e-3 * (data - start).unpack().abs().max()


@pytest.mark.parametrize(
    "settings",
    [
        {"name": "kinetic", "steps": 300, "stride": 0.3},
        {"name": "sde", "steps": 30, "corrector": {"name": "hmd"}},
        # Euler's error in the plaquette is about -2.5 snr^2 here, so only a small step is unbiased.
        {"name": "sde", "steps": 200, "corrector": {"name": "langevin", "snr": 0.025}},
    ],
)
def test_dynamics_at_a_fixed_score_reach_its_distribution(settings, group, rng):
    theory = Theory(group, Lattice((4, 6)), 6.0)
    assert_mean(
        measure(sample(Force(theory), 256, rng, **settings), ["1x1"])["1x1"], exact_mean(theory, "1x1")
    )


@pytest.mark.parametrize(
    ("channels", "settings", "staples"),
    [([2, 4, 4], {"steps": 1}, 44), ([4] * 5, {"steps": 20, "corrector": {"name": "hmd"}}, 511 * 15)],
)
def test_the_paper_s_costs(channels, settings, staples, rng):
    model = scrambled_model(
        Theory(SU(2), Lattice((2, 3)), 2.0), {"name": "conv", "channels": channels}, Backend()
    )
    with count_staples() as cost:
        links = sample(model, 3, rng, name="ode", **settings)
    assert cost.per_sample(links.lattice, 3) == staples
    assert np.isfinite(links.unpack().numpy()).all()

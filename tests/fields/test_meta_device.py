"""The meta device has no data, so any wait for a value, or any mix with a CPU tensor, is an error there."""

import pytest
from checks import scrambled_model

from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.observables import observable, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.registry import build

THEORY = Theory(SU(3), Lattice((4, 6)), 6.0)
META = Backend("torch", "meta")


@pytest.fixture
def links(rng):
    return META.haar(THEORY.group, THEORY.lattice, 3, rng)


@pytest.mark.parametrize(
    "settings", [{"name": "hmc", "steps": 2}, {"name": "heatbath", "overrelaxations": 1}]
)
def test_monte_carlo(settings, links, rng):
    links, accepted = build("algorithm", settings, theory=THEORY).update(links, rng)
    assert links.unpack().is_meta and accepted.is_meta
    assert all(
        observable(name)(links).is_meta for name in [*standard_observables(THEORY.lattice), "polyakov_abs"]
    )


@pytest.mark.parametrize(
    ("network", "target"), [("conv", "paper"), ("unet", "blend"), ("resnet", "blend"), ("loopnet", "blend")]
)
def test_training(network, target, links, rng):
    model = scrambled_model(THEORY, {"name": network}, META)
    ScoreMatching(noise_steps=2, target=target)(model, links, rng)[0].mean().backward()
    assert all(weight.grad.is_meta for weight in model.parameters())


@pytest.mark.parametrize(
    ("name", "corrector"), [("ode", "hmd"), ("sde", "langevin"), ("kinetic", None), ("exact", None)]
)
def test_sampling(name, corrector, links, rng):
    corrector = corrector and build("corrector", {"name": corrector, "steps": 1})
    sampler = build("sampler", {"name": name, "steps": 2}, corrector=corrector)
    assert (
        sampler(scrambled_model(THEORY, {"name": "conv", "channels": []}, META), links, rng)
        .links.unpack()
        .is_meta
    )

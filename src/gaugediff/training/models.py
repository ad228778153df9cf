"""The model that a training begins with: a new one from its seed, or a copy of a trained one."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import nn

from gaugediff.diffusion.model import ScoreModel, build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator, rewinding
from gaugediff.networks.building import adapted_copy, default_network
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import Choice, as_part, build, canonical


@contextmanager
def seeded(seed: int, *stream: int | str, device: torch.device | None = None) -> Iterator[None]:
    """Torch's global generators on a named stream, for initial weights and dropout."""
    gpus, rng = [device] if device is not None and device.type == "cuda" else [], generator(seed, *stream)
    with rewinding(gpus):
        torch.default_generator.set_state(rng.get_state())
        if gpus:
            torch.cuda.manual_seed(rng.initial_seed())
        yield


def _adopt(source: ScoreModel, theory: Theory, schedule: Choice | None, backend: Backend) -> ScoreModel:
    """A trainable copy of a model, for a theory that may have another coupling or other extents."""
    if (source.theory.group, source.theory.lattice.dimension) != (theory.group, theory.lattice.dimension):
        raise InputError(f"a model of {source.theory} cannot be trained for {theory}")
    network, kept = adapted_copy(source.network, theory), copy.deepcopy(source.schedule)
    model = ScoreModel(network, kept, theory, backend, source.recipe)
    if schedule is not None:
        model.recipe = replace(model.recipe, schedule=canonical("schedule", as_part(schedule)))
        model.schedule = build("schedule", model.recipe.schedule, theory=theory)
    if not any(weight.requires_grad for weight in source.parameters()):
        model.requires_grad_(True)
    return model.to(backend.device, backend.dtype.to_real()).train()


def starting_model(
    theory: Theory,
    network: Choice | nn.Module | None,
    schedule: Choice | None,
    backend: str,
    betas: list[float],
    seed: int,
) -> ScoreModel:
    if isinstance(network, ScoreModel):
        if betas not in ([], network.recipe.betas):
            raise InputError(f"a model of {network.subject} cannot be trained for betas={betas}")
        return _adopt(network, theory, schedule, replace(network.backend, name=backend))
    if not isinstance(network, nn.Module):
        network = as_part(network or default_network(theory))
        if "_target_" in network:
            raise InputError(f"{network['_target_']} is not imported by name: give an instance as network=")
    with seeded(seed, "weights"):
        return build_model(theory, network, as_part(schedule or "paper"), Backend(backend), betas)

"""The steps of the coarse-to-fine method, on links (B, *L, D, N, N)."""

from typing import Any

import torch
from torch import Tensor

from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.group import TOLERANCE, Group, determinant
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import chosen_seed, generator
from gaugediff.functions import FunctionChoice
from gaugediff.montecarlo.hmc import require_group
from gaugediff.multiscale import blocking
from gaugediff.multiscale.models import cascade_of
from gaugediff.multiscale.refinement import refined, sampler_of
from gaugediff.multiscale.tuning import FEWEST_SAMPLES, tuned_settings
from gaugediff.problems import Diverged, InputError, require_count

__all__ = ["block", "interpolate", "refine", "tune"]

_FEW = 0.25  # of the links; in U(N) more have other determinants than 1, in any usual gauge


def _fields(links: Tensor, backend: Backend, group: Group) -> list[Field]:
    if Lattice.of(links).dimension < 2:
        raise InputError("a matrix model has no coarser or finer lattice")
    fields = [backend.pack(piece, group) for piece in backend.split(links)]
    for field in fields:
        require_group(field)
    return fields


def _group_of(links: Tensor) -> Group:
    """A few stray determinants are more likely a fault than a sign of U(N), and must not change the rest."""
    group = Group.guess(links)
    if group != Group.of(links):
        strays = (determinant(links.detach()) - 1).abs() > TOLERANCE
        if strays.float().mean() < _FEW:
            raise InputError(
                f"{int(strays.sum())} of the {strays.numel()} links are not in {Group.of(links)}, since "
                f'their determinant is not 1. If the field is one of {group}, pass group="{group.name}"'
            )
    return group


def _own_fields(links: Tensor, group: str | None, backend: str) -> list[Field]:
    chosen = Backend.of(links, backend)
    return _fields(links, chosen, _group_of(links) if group is None else Group.of(links, group))


@takes_arrays
def block(links: Tensor, *, group: str | None = None, backend: str = "auto") -> Tensor:
    """The field on the lattice of half the extents, which must be even and at least 4.

    A gauge transformation g(x) of the links transforms it by g(2 X). The `group` is found from the links.
    """
    return torch.cat([blocking.block(field).unpack() for field in _own_fields(links, group, backend)])


@takes_arrays
def interpolate(coarse: Tensor, *, group: str | None = None, backend: str = "auto") -> Tensor:
    """A smooth field on the lattice of twice the extents, with the long waves of the coarse one.

    A gauge transformation g(X) of the coarse links transforms it by g(X) on all of block X.
    """
    return torch.cat([blocking.interpolate(field).unpack() for field in _own_fields(coarse, group, backend)])


@torch.no_grad()
@takes_arrays
def refine(
    model: ScoreModel,
    coarse: Tensor,
    *,
    level: int = 0,
    sampler: FunctionChoice | None = None,
    seed: int | None = None,
) -> Tensor:
    """For each coarse field, a random field of twice the extents that could have been blocked to it.

    It is gauge-covariant as `interpolate` is, in distribution.

    Args:
        model: A cascade.
        coarse: Fields as `block` makes them from the theory's configurations.
        level: How many halvings the result is from the theory's lattice. Above 0 it has a little noise.
        sampler: Changes to the settings of the model's sampler, such as `{"steps": 20}`.
        seed: Decides the noise. Without one, it is drawn from torch's global generator.
    """
    run = sampler_of(model, sampler, "refine")
    if require_count("level", level, least=0) >= (levels := cascade_of(model).levels):
        raise InputError(f"level must be below the model's {levels} level(s), got {level}")
    model.theory.require_fit(coarse, any_extents=True)
    rng = generator(chosen_seed(seed), "refine", device=model.backend.device)
    fields = _fields(coarse, model.backend, model.theory.group)
    found = [refined(model, run, level, field, rng).unpack() for field in fields]
    return torch.cat(found).to(coarse.device)


@takes_arrays
def tune(model: ScoreModel, links: Tensor, samples: int = 1024, *, seed: int | None = None) -> dict[str, Any]:
    """Tune the model's sampler until its samples have the loops of the `links`. Returns the new settings.

    The model then samples with them, and a checkpoint that is saved afterwards stores them.

    Args:
        model: A cascade, such as `module.model` after a training.
        links: Configurations of its theory, such as the training data.
        samples: About how many to draw on the way. They have the links' extents, cut back to 16 in 4D.
        seed: Decides their noise. Without one, it is drawn from torch's global generator.
    """
    sampler, samples = sampler_of(model, None, "tune"), require_count("samples", samples, FEWEST_SAMPLES)
    model.theory.require_fit(links, any_extents=True)
    data = model.backend.split(links)
    changes = tuned_settings(model.on(Lattice.of(links)), sampler, data, samples, chosen_seed(seed))
    if not changes:
        raise Diverged("the tuning made the samples worse, or they diverged: train for longer")
    model.recipe = model.recipe.sampling_with(changes, None)
    return changes

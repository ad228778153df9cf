"""A cascade's refinement by itself, for coarse fields that come from elsewhere."""

import torch

from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.fields.field import Field
from gaugediff.functions import FunctionChoice
from gaugediff.multiscale.models import cascade_of, with_noise
from gaugediff.multiscale.sampler import CascadeSampler
from gaugediff.multiscale.stages import BLUR
from gaugediff.problems import InputError


def sampler_of(model: ScoreModel, changes: FunctionChoice | None, purpose: str) -> CascadeSampler:
    if not isinstance(model, ScoreModel):
        raise InputError(f"expected a model, as gaugediff.load returns it, got {type(model).__name__}")
    cascade_of(model, purpose)
    recipe = model.recipe.sampling_with(changes, None)
    if not isinstance(sampler := build_sampler(recipe.sampler, recipe.corrector), CascadeSampler):
        raise InputError(f"{purpose} takes the settings of the sampler cascade")
    return sampler


def refined(
    model: ScoreModel, sampler: CascadeSampler, level: int, coarse: Field, rng: torch.Generator
) -> Field:
    """From a blocked field without noise."""
    with model.evaluating():
        return sampler.refined(model, with_noise(model, coarse, BLUR, rng), level, rng)

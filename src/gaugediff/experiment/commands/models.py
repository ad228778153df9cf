"""`gaugediff models`: what is shipped."""

import torch

from gaugediff.analysis.tables import text_table
from gaugediff.diffusion.model import ScoreModel
from gaugediff.registry import Part
from gaugediff.storage.checkpoint import load, shipped


def staples_of(model: ScoreModel) -> float:
    """The staple sums of one sample from the model's own sampler."""
    if (sampler := model.recipe.sampler)["name"] != "exact":
        return model.sample(1, seed=0).staples
    one, two = (model.sample(1, sampler={"steps": steps}, seed=0).staples for steps in (1, 2))
    return one + (two - one) * (sampler["steps"] - 1)  # its many steps are all alike


def _short(part: Part) -> str:
    return part["name"] + (f", {part['steps']} step{'s' * (part['steps'] > 1)}" if "steps" in part else "")


@torch.no_grad()
def list_models() -> None:
    rows = [["model", "theory", "network", "sampler", "corrector", "staple sums"]]
    for name in shipped():
        model = load(name)
        recipe = model.recipe
        parts = [recipe.network["name"], _short(recipe.sampler), _short(recipe.corrector)]
        rows.append([name, model.subject, *parts, f"{staples_of(model):.0f}"])
    print(text_table(rows))

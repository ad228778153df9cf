"""`gaugediff models`: what is shipped."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from gaugediff.analysis.tables import text_table
from gaugediff.diffusion.model import ScoreModel
from gaugediff.fields.cost import charge, count_staples
from gaugediff.fields.field import Field
from gaugediff.networks.couplings import ManyCouplings
from gaugediff.networks.deep import GaugeLinkDeep
from gaugediff.networks.layers import FieldNetwork
from gaugediff.networks.lines import LINES
from gaugediff.registry import Part
from gaugediff.storage.checkpoint import load, shipped


class _Tally(FieldNetwork):
    """Stands in for a network: it charges what that would cost, at none of the time."""

    def __init__(self, model: ScoreModel) -> None:
        super().__init__()
        network, self.known = model.network, dict[float, float]()
        setattr(self, LINES, getattr(network, LINES, None))
        self.network = network.at(model.theory.beta) if isinstance(network, ManyCouplings) else network

    def extrapolating(self, *_: float) -> AbstractContextManager[None]:
        return nullcontext()  # it takes no staples

    def forward(self, t: Tensor, links: Field) -> Field:
        window = self.network.window(t).item() if isinstance(self.network, GaugeLinkDeep) else 0
        if window in self.known:
            charge(self.known[window])
        else:
            with count_staples() as cost:
                self.network(t, links)
            self.known[window] = cost.links
        return links.algebra()


def staples_of(model: ScoreModel) -> float:
    """The staple sums of one sample from the model's own sampler."""
    model.network = _Tally(model)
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
        model = load(name, backend="torch")
        recipe = model.recipe
        parts = [recipe.network["name"], _short(recipe.sampler), _short(recipe.corrector)]
        rows.append([name, model.subject, *parts, f"{staples_of(model):.0f}"])
    print(text_table(rows))

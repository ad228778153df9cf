"""A loss that the user wrote."""

from dataclasses import asdict
from typing import Any, NoReturn

import torch
from torch import Tensor

from gaugediff.conversion import as_declared
from gaugediff.diffusion.forward import Inside, watch_noising
from gaugediff.diffusion.loss import BUILT_IN_LOSS, Loss, ScoreMatching, Terms, default_loss
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.fields.own import OwnFunction
from gaugediff.functions import (
    FunctionChoice,
    build_function,
    function_part,
    holder_of,
    is_chosen,
    is_note,
    name_of,
    noted,
)
from gaugediff.problems import InputError
from gaugediff.registry import IfNeeded, Part, call, factory_of


class FunctionLoss(Loss):
    """`function(model, links, rng)` returns the losses (B,), or those and their diffusion times."""

    monitor = "val/own_loss"

    def __init__(self, function: OwnFunction) -> None:
        self.function, self.holder = function, holder_of(function.function)

    def terms(self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None) -> Terms:
        function = self.function
        result = function(model, links, rng, **self._mask(links, inside))
        losses, t = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        losses = function.numbers(losses, links)
        if torch.is_grad_enabled() and not losses.requires_grad:
            raise InputError(f"{function.label} does not depend on the weights: compute it from model.score")
        return Terms(losses, None if t is None else function.numbers(t, links, "one time"))

    def _mask(self, links: Field, inside: Inside) -> dict[str, Tensor]:
        """Near the cuts of a window the links are wrong, and a loss must leave them out."""
        if "inside" not in self.function.parameters:
            if inside is None:
                return {}
            raise InputError(
                f"on windows, {self.function.label} needs the argument `inside`, "
                "the mask (*L, D) of the links that count"
            )
        mask = torch.zeros(links.lattice.links, dtype=torch.bool)
        mask[slice(None) if inside is None else torch.from_numpy(inside)] = True
        return {"inside": mask.view(links.lattice.link_shape).to(links.device)}

    def validation(
        self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None
    ) -> dict[str, Tensor]:
        """`val/loss` has a meaning only if the network learns the score of our forward process."""
        with watch_noising() as noising:
            own = {"val/own_loss": self.terms(model, links, rng.clone_state(), inside).losses}
        is_comparable = noising.count and model.method.reaches_noise
        return own | (super().validation(model, links, rng, inside) if is_comparable else {})


class MissingLoss(Loss):
    """A checkpoint's own loss, without which its model can still sample."""

    def __init__(self, name: str) -> None:
        self.name = name

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"the checkpoint was trained with the loss {self.name}: give loss= again")

    terms = validation = refuse


def build_loss(choice: FunctionChoice | None, model: Score) -> tuple[Loss, Part]:
    """The loss, and its settings in plain values. Settings without a name change the default loss."""
    part = function_part("loss", asdict(choice) if type(choice) is ScoreMatching else choice)
    if is_note(part):
        return MissingLoss(name_of(part)), part
    if not is_chosen(part):
        part = {"name": model.method.loss or BUILT_IN_LOSS, **part}
    factory = factory_of("loss", part["name"]) if "_target_" not in part else None
    if isinstance(factory, type) and issubclass(factory, ScoreMatching):
        changes = as_declared(factory, "loss", {key: value for key, value in part.items() if key != "name"})
        loss = call(factory, "the loss", {**default_loss(model.theory), **changes})
        stored = asdict(loss) | ({} if part["name"] == BUILT_IN_LOSS else {"name": part["name"]})
    else:
        loss, stored = build_function("loss", part, inside=IfNeeded(None)), noted("loss", part)
        if not isinstance(loss, Loss):
            loss = FunctionLoss(OwnFunction(f"the loss {name_of(part)}", loss, 1))
    loss.require_model(model)
    return loss, stored

"""Weights that depend on direction. A network has none until its action or its data tell the axes apart."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from gaugediff.fields.devices import constant
from gaugediff.fields.field import Field
from gaugediff.networks.operations import by_direction, mix_channels
from gaugediff.physics.observables import axis_name

TERMS = 8
"""Of each polynomial in time."""
_SCALE = 0.5
_CLASSES = "axis_classes"

Classes = tuple[int, ...]
"""A number for each axis, which axes that are alike share, as (0, 0, 0, 1). Empty if all are alike."""


def classes_of(labels: Iterable[Hashable]) -> Classes:
    numbers: dict[Hashable, int] = {}
    found = tuple(numbers.setdefault(label, len(numbers)) for label in labels)
    return found if len(numbers) > 1 else ()


def finer(*several: Classes) -> Classes:
    """Axes stay alike if all of these have them alike."""
    return classes_of(zip(*filter(None, several), strict=True))


def axes_in_words(classes: Classes) -> str:
    """Such as "xyz and t"."""
    names = [(number, axis_name(mu, len(classes))) for mu, number in enumerate(classes)]
    *first, last = ("".join(name for number, name in names if number == k) for k in range(1 + max(classes)))
    return f"{', '.join(first)} and {last}"


def staples_by_side(links: Field, classes: Classes) -> Iterator[Field]:
    """For each class, the staples that step aside along one of its axes. Each takes one staple sum.

    A staple holds two links of that axis, so it counts twice once those are longer by sqrt(2).
    """
    rest = staples = links.staples()
    for chosen in range(max(classes)):
        longer = tuple(math.sqrt(1 + (number == chosen)) for number in classes)
        factors = constant(longer, links.real_dtype, links.device).expand(links.batch, 1, -1)
        part = by_direction(by_direction(links, factors).staples(), 1 / factors) - staples
        rest = rest - part
        yield part
    yield rest


class ByAxis(nn.Module):
    """A learned factor for each channel and each class of axes, which starts as 1. Without classes it is 1.

    A staple is a product of links, so factors on a layer's input weigh its planes.
    """

    coefficients: Tensor
    axis_classes: Tensor
    """The classes, in a state that has weights for them. Loading a state brings them along."""

    def __init__(self, channels: int = 1) -> None:
        super().__init__()
        self.channels, self.classes = channels, Classes()
        self.register_parameter("coefficients", None)
        self.register_buffer(_CLASSES, torch.empty(0), persistent=False)

    def _rows(self, classes: Classes) -> Tensor:
        """The weights (terms, classes, channels) for other classes, each as its first axis has them now."""
        if not self.classes:
            return self.axis_classes.new_zeros(TERMS, 1 + max(classes), self.channels)
        return self.coefficients.view(TERMS, 1 + max(self.classes), -1)[:, self._origins(classes)]

    def _origins(self, classes: Classes) -> list[int]:
        return [self.classes[classes.index(number)] for number in range(1 + max(classes))]

    def follow(self, classes: Classes) -> None:
        """With finer classes it remains the same function."""
        if classes != self.classes:
            with torch.inference_mode(False):
                weights = nn.Parameter(self._rows(classes).detach().flatten(1).clone()) if classes else None
                self.register_parameter("coefficients", weights)
                self.register_buffer(
                    _CLASSES, self.axis_classes.new_tensor(classes), persistent=bool(classes)
                )
            self.classes = classes

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **options: Any) -> None:
        if prefix + _CLASSES in state_dict:  # an average over steps may have left 0.9999999
            self.follow(classes_of(state_dict[prefix + _CLASSES].round().tolist()))
            super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def forward(self, embedding: Tensor, field: Field) -> Field:
        return by_direction(field, 1 + changes(embedding, [self])) if self.classes else field


def changes(embedding: Tensor, parts: Sequence[ByAxis]) -> Tensor:
    """The factors less 1 of several at once, (B, all their channels, D)."""
    classes = parts[0].classes
    joined = torch.cat([part.coefficients.view(TERMS, 1 + max(classes), -1) for part in parts], 2)
    members = tuple(_SCALE * (number == k) for k in range(1 + max(classes)) for number in classes)
    spread = constant(members, embedding.dtype, embedding.device).view(-1, len(classes))
    by_axis = joined.mT.to(embedding.dtype) @ spread
    return (embedding @ by_axis.flatten(1)).unflatten(1, (-1, len(classes)))


class PlaneForces(ByAxis):
    """Adds to a score the force of the plaquettes, with a learned coupling for each class of planes."""

    def _rows(self, classes: Classes) -> Tensor:
        """Its channels are the classes too."""
        if not self.classes:
            return self.axis_classes.new_zeros(TERMS, 1 + max(classes), 1 + max(classes))
        return super()._rows(classes)[..., self._origins(classes)]

    def forward(self, embedding: Tensor, score: Field, links: Field) -> Field:  # type: ignore[override]
        if not self.classes:
            return score
        first, *rest = staples_by_side(links, self.classes)
        parts = by_direction(first.join(rest, "channels"), changes(embedding, [self]))
        weights = embedding.new_full((links.batch, 1, parts.channels, 1), 1 / (1 - len(self.classes)))
        return score + (links @ mix_channels(parts, weights)).algebra()


def classes_in(network: nn.Module) -> Classes:
    """Those that its weights tell apart."""
    return next((part.classes for part in network.modules() if isinstance(part, ByAxis)), ())


def tell_apart(network: nn.Module, classes: Classes) -> None:
    """Give all of gaugediff's layers in a network weights for these classes, beside any that they have."""
    wanted = finer(classes_in(network), classes)
    new = [part for part in network.modules() if isinstance(part, ByAxis) and part.classes != wanted]
    for part in new:
        part.follow(wanted)
    for layer in network.modules() if new else ():  # a frozen layer stays so
        if {x.requires_grad for x in set(layer.parameters()) - set(axis_weights(layer))} == {False}:
            layer.requires_grad_(False)


def prepare_for(network: nn.Module, state: Iterable[str]) -> None:
    """Before a whole state is loaded. One without weights by direction makes the network symmetric again."""
    if not any(str(name).endswith(_CLASSES) for name in state):
        for part in network.modules():
            if isinstance(part, ByAxis):
                part.follow(())


def axis_weights(network: nn.Module) -> list[Tensor]:
    return [weight for part in network.modules() if isinstance(part, ByAxis) for weight in part.parameters()]

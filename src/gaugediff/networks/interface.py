"""What a network is to the rest of gaugediff, and how one that was written for fields takes tensors."""

import math
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from gaugediff.compat.networks import FromMethod, method_changes
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import charge, count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.fields.own import field_like, in_words
from gaugediff.networks.method import PLAIN_METHOD, Method
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import IfNeeded

_INPUT: ContextVar[Field | None] = ContextVar("input", default=None)
"""The links that a plain module is working on. Layers inside it take their backend and group."""


def _is_links(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_complex()


def _has_channels(links: Tensor) -> bool:
    return links.ndim > 5 and links.ndim == links.shape[-3] + 5


def _packed(links: Tensor, like: Field) -> Field:
    """From (B, *L, D, N, N) or (B, channels, *L, D, N, N)."""
    links = links.to(like.complex_dtype)
    if not _has_channels(links):
        return like.pack(links)
    return replace(like, lattice=Lattice.of(links[:, 0])).with_matrices(links.flatten(2, -3))


def as_fields(values: Sequence[Any], needs_group: bool = False) -> list[Any]:
    """Links among the values as fields of one backend, which is torch if any of them needs derivatives."""
    like = next((value for value in values if isinstance(value, Field)), None) or _INPUT.get()
    tensors = [value for value in values if _is_links(value)]
    if not tensors:
        return list(values)
    if like is None:
        last = tensors[-1][:, 0] if _has_channels(tensors[-1]) else tensors[-1]  # a readout's are the links
        group = Group.guess(last) if needs_group else None
        like = Backend.of(last).tracing(*tensors).pack(last[:1].detach(), group)
    return [_packed(value, like) if _is_links(value) else value for value in values]


class Layer(nn.Module):
    """A module whose `forward(t, fields...)` is written for fields. Called on tensors, it returns one."""

    transforms_as = "links"
    """How its result transforms: as "links", or as a "score"."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        given = [*arguments[1:], *options.values()]
        if not any(map(_is_links, given)):
            return super().__call__(*arguments, **options)
        packed, count = as_fields(given, self.transforms_as == "score"), len(arguments[1:])
        named = dict(zip(options, packed[count:], strict=True))
        result = super().__call__(*arguments[:1], *packed[:count], **named)
        on_tensors = not any(isinstance(value, Field) for value in given)
        return result.unpack() if on_tensors and isinstance(result, Field) else result


class Network(Layer):
    """The base of a network that runs on the tuned kernels, and whose cost is counted in staple sums.

    Its `forward(t, links)` gets times (B,), from 0 on the data to 1 on pure noise, and the links as a
    `Field`. It returns an algebra field, as `Readout` does. The network itself can be called on tensors too.
    """

    transforms_as = "score"

    condition_names: Sequence[str] = ()
    """The keyword arguments of `forward`, which `model.given(name=...)` fills. The model itself fills `beta`,
    and `time` with t as a number if all configurations share it."""
    windows: Sequence[float] = ()
    """Times at which the network changes abruptly. Importance sampling gives each range an equal share."""
    method: Method = PLAIN_METHOD
    """For a network that needs a loss or a sampler of its own."""
    latest, default_parts = FromMethod(), FromMethod()

    def adapt_to(self, theory: Theory) -> None:
        """Called before a trained network is trained for a theory, which may differ from its last one."""
        for module in self.modules():
            if hasattr(module, "anchored"):
                module.anchored = theory.is_wilson  # type: ignore[assignment]


class Wrapper(Network):
    """A network around any module, to which it passes everything on. A subclass adds something."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner, self.method = inner, method_of(inner)
        if isinstance(inner, Network):
            self.condition_names, self.windows = inner.condition_names, inner.windows

    def adapt_to(self, theory: Theory) -> None:
        if isinstance(self.inner, Network):
            self.inner.adapt_to(theory)
        else:
            super().adapt_to(theory)

    def forward(self, t: Tensor, links: Field, **conditions: Any) -> Field:
        return evaluate(self.inner, t, links, conditions)


def as_network(module: nn.Module) -> Network:
    return module if isinstance(module, Network) else Wrapper(module)


def method_of(network: Any) -> Method:
    """Of any module, or of what makes one."""
    method = own if isinstance(own := getattr(network, "method", None), Method) else PLAIN_METHOD
    is_ours = issubclass(network if isinstance(network, type) else type(network), Network)
    return replace(method, **method_changes(network, method.latest)) if is_ours else method


def evaluate(module: nn.Module, t: Tensor, links: Field, conditions: Mapping[str, Any]) -> Field:
    """A network's output. It gets the `conditions` that it names, and a plain module gets tensors."""
    with count_staples() as cost:
        if isinstance(module, Network):
            named = {key: conditions[key] for key in module.condition_names if key in conditions}
            output = module(t, links, **named)
        else:
            output = call_on_tensors(module, t, links)
    if not (isinstance(module, Network) and cost.links) and links.lattice != MATRIX:
        charge(math.nan)  # it may have worked where nothing counts it
    field = field_like(f"the network {type(module).__name__}", output, links)
    return field if field is output else field.algebra()


def call_on_tensors(module: Any, t: Tensor, links: Field) -> Any:
    token = _INPUT.set(links)
    try:
        return module(t, links.unpack())
    finally:
        _INPUT.reset(token)


def network_context(theory: Theory) -> dict[str, Any]:
    """What a network's constructor gets, if it asks for it."""
    return {
        "group": theory.group,
        "lattice": theory.lattice,
        "dimension": IfNeeded(theory.lattice.dimension),
        "anchored": theory.is_wilson,
    }


def require_alike(module: nn.Module, weights: Tensor, field: Field, *others: Field) -> None:
    """The kernels check no sizes."""
    name = type(module).__name__
    if len(weights) != field.batch:
        raise InputError(
            f"{name} takes one time for each of {field.batch} configurations, got {len(weights)}"
        )
    for other in others:
        if (other.lattice, other.batch, other.group.n) != (field.lattice, field.batch, field.group.n):
            raise InputError(
                f"{name} takes fields of one lattice, batch and group, "
                f"got {in_words(field)} and {in_words(other)}"
            )


def require_channels(module: nn.Module, field: Field, count: int, what: str = "its input") -> None:
    if field.channels != count:
        raise InputError(f"{type(module).__name__} takes {count} channel(s) as {what}, got {field.channels}")

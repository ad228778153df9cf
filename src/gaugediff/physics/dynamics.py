"""Molecular dynamics on the group."""

from collections.abc import Callable

from gaugediff.fields.field import Factor, Field


def leapfrog(
    kick: Callable[[Field, Factor, Field], Field], links: Field, momentum: Field, step: Factor, steps: int
) -> tuple[Field, Field]:
    """Drift, kick, drift, so that each step takes one force. `kick(U, step, P)` is P + step force(U)."""
    links = links.move(momentum, step / 2)
    for remaining in reversed(range(steps)):
        momentum = kick(links, step, momentum)
        links = links.move(momentum, step if remaining else step / 2)
    return links, momentum

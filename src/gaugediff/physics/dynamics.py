"""Molecular dynamics on the group."""

from collections.abc import Callable

from gaugediff.fields.field import Factor, Field

Drift = Callable[[Field, Field, Factor], tuple[Field, Field]]
_OUTER = 0.1931833275


def leapfrog(
    kick: Callable[[Field, Factor, Field], Field], links: Field, momentum: Field, step: Factor, steps: int
) -> tuple[Field, Field]:
    """Drift, kick, drift, so that each step takes one force. `kick(U, step, P)` is P + step force(U)."""
    links = links.move(momentum, step / 2)
    for remaining in reversed(range(steps)):
        momentum = kick(links, step, momentum)
        links = links.move(momentum, step if remaining else step / 2)
    return links, momentum


def omelyan(
    kick: Callable[[Field, Factor, Field], Field],
    drift: Drift,
    links: Field,
    momentum: Field,
    step: Factor,
    steps: int,
) -> tuple[Field, Field]:
    """Two forces a step, placed for the least error of second order (Omelyan, Mryglod and Folk).

    `drift(U, P, time)` may be the dynamics of other forces, on a finer scale.
    """
    momentum = kick(links, _OUTER * step, momentum)
    for remaining in reversed(range(steps)):
        links, momentum = drift(links, momentum, step / 2)
        links, momentum = drift(links, kick(links, (1 - 2 * _OUTER) * step, momentum), step / 2)
        momentum = kick(links, (2 if remaining else 1) * _OUTER * step, momentum)
    return links, momentum


def free(links: Field, momentum: Field, time: Factor) -> tuple[Field, Field]:
    return links.move(momentum, time), momentum

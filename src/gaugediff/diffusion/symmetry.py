"""How well a module respects the symmetries of a gauge theory."""

import cmath
import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.score import Score
from gaugediff.fields import symmetries
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.own import field_like, in_words
from gaugediff.fields.randomness import generator
from gaugediff.networks.interface import Layer, call_on_tensors
from gaugediff.networks.sharing import evaluating
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count, unknown

SYMMETRIES = ("gauge", "translation", "rotation", "reflection", "conjugation")
_TIMES = (0.05, 0.4, 0.8, 0.95)

Transformation = Callable[[Tensor], Tensor]


def _backend_of(module: Any, name: str) -> Backend:
    weights = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
    like = next((x for x in weights if x.is_floating_point() or x.is_complex()), torch.empty(0))
    return Backend(name, like.device, like.dtype.to_complex())


def _as_links(module: Any, t: Tensor, links: Field, transforms_as: str) -> Tensor:
    """The module's result as one configuration for each channel. A score s becomes the link-like s U."""
    result = module(t, links) if isinstance(module, Layer | Score) else call_on_tensors(module, t, links)
    if transforms_as == "score":
        return (field_like("the module", result, links).algebra() @ links).unpack()
    result = result.unpack() if isinstance(result, Field) else result
    if not isinstance(result, Tensor) or not result.is_complex() or result.ndim < links.lattice.dimension + 4:
        raise InputError(f"the module must return complex links or channels, not {in_words(result)}")
    return result.flatten(0, -links.lattice.dimension - 4)


def _gauge(g: Tensor, links: Tensor) -> Tensor:
    """On a coarser lattice, the sites that it keeps decide."""
    kept = [slice(None, None, a // b) for a, b in zip(g.shape[1:-2], Lattice.of(links).extents, strict=True)]
    return symmetries.gauge_transform(links, g[:, *kept].to(links).expand(len(links), *[-1] * (g.ndim - 1)))


def _translation(fine: Lattice, mu: int, stride: int, links: Tensor) -> Tensor:
    return symmetries.translate(links, mu, stride * links.shape[1 + mu] // fine.extents[mu])


def _centre(phase: complex, mu: int, links: Tensor) -> Tensor:
    turned = links.clone()
    turned.select(1 + mu, 0)[..., mu, :, :] *= phase
    return turned


class Move(NamedTuple):
    """One of the `SYMMETRIES` or "centre", with the axis or the plane that it acts on."""

    symmetry: str
    axes: tuple[int, ...] = ()

    def of(self, theory: Theory, stride: int = 1, seed: int = 0) -> Transformation:
        group, lattice = theory.group, theory.lattice
        match self:
            case "translation", (mu,):
                return partial(_translation, lattice, mu, stride)
            case "rotation", (mu, nu):
                return partial(symmetries.rotate, mu=mu, nu=nu)
            case "reflection", (mu,):
                return partial(symmetries.reflect, mu=mu)
            case "centre", (mu,):
                return partial(_centre, cmath.exp(2j * math.pi / group.n if group.special else 1j), mu)
            case "gauge", ():
                return partial(
                    _gauge, group.haar((1, *lattice.extents), generator(seed, "gauge"), torch.cdouble)
                )
        return symmetries.conjugate


def moves_on(lattice: Lattice) -> list[Move]:
    axes = range(lattice.dimension)
    along = [Move(symmetry, (mu,)) for symmetry in ("translation", "reflection", "centre") for mu in axes]
    return [Move("gauge"), Move("conjugation"), *along, *(Move("rotation", x) for x in combinations(axes, 2))]


@torch.no_grad()
def violations(
    module: Any,
    theory: Theory,
    transformations: Iterable[Transformation],
    transforms_as: str = "score",
    backend: str = "auto",
    seed: int = 0,
) -> list[float]:
    """|f(T U) - T f(U)| / |f(U)| for each, as `equivariance` describes."""
    is_own = isinstance(module, Score) and backend == "auto"
    chosen = module.backend if is_own else _backend_of(module, backend)
    t = torch.tensor(_TIMES, dtype=chosen.dtype.to_real(), device=chosen.device)
    rng = generator(seed, "equivariance", device=chosen.device)
    links = chosen.haar(theory.group, theory.lattice, len(t), rng).unpack()

    def result(u: Tensor) -> Tensor:
        return _as_links(module, t, chosen.pack(u, theory.group), transforms_as)

    def violation(transform: Transformation) -> float:
        moved = transform(links)
        try:
            return ((result(moved) - transform(plain)).norm() / plain.norm()).item()
        except (RuntimeError, ValueError):
            if moved.shape == links.shape:
                raise
            return math.nan

    with evaluating(module) if isinstance(module, nn.Module) else nullcontext():
        plain = result(links)
        return list(map(violation, transformations))


@takes_arrays
def equivariance(
    module: Callable[..., Any],
    theory: Theory,
    *,
    transforms_as: str | None = None,
    stride: int = 1,
    only: Iterable[str] = SYMMETRIES,
    backend: str = "auto",
    seed: int = 0,
) -> dict[str, float]:
    """Relative violations of gauge, translation, rotation, reflection and (charge) conjugation symmetry.

    Each is the largest |f(T U) - T f(U)| / |f(U)| over the transformations T of its kind, on random links at
    four times. Rounding leaves about 1e-6 in single precision. It is NaN where f(U) is 0, which shows
    nothing, and for rotations of unequal extents if the module cannot run on the rotated lattice.

    Args:
        module: A network, a layer, a model, or any function of `(t, links)`.
        theory: Gives the group and the lattice.
        transforms_as: "score" for a result like a network's, of which the algebra part counts, or "links".
            The default is "score", but for the layers of `gaugediff.nn` that return channels.
        stride: The length of the translations in sites, such as 2 for a U-Net with one halving.
        only: The symmetries to measure.
        backend: "auto", "numba", "emulated" or "torch". The module's weights give the device and precision.
        seed: Decides the links and the gauge transformation.
    """
    require_theory(theory)
    if not callable(module):
        raise InputError(f"expected a module or a function of (t, links), got {in_words(module)}")
    kind = transforms_as or (module.transforms_as if isinstance(module, Layer) else "score")
    if kind not in ("score", "links"):
        raise unknown("transforms_as", kind, ("score", "links"))
    wanted, stride = [only] if isinstance(only, str) else list(only), require_count("stride", stride)
    for name in set(wanted) - set(SYMMETRIES):
        raise unknown("symmetry", name, SYMMETRIES)
    moves, extents = [x for x in moves_on(theory.lattice) if x.symmetry in wanted], theory.lattice.extents
    # Rotations that keep the extents, if there are any: a module may be made for one lattice.
    oblong = [move for move in moves if len({extents[mu] for mu in move.axes}) > 1]
    if len(set(extents)) < len(extents):
        moves = [move for move in moves if move not in oblong]
    found = violations(module, theory, [move.of(theory, stride, seed) for move in moves], kind, backend, seed)
    by_move = list(zip(moves, found, strict=True))
    return {name: float(np.max([0, *(x for move, x in by_move if move.symmetry == name)])) for name in wanted}

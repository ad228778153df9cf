"""How well a module respects the symmetries of a gauge theory."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn

from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.model import ScoreModel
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
    result = module(t, links) if isinstance(module, Layer | ScoreModel) else call_on_tensors(module, t, links)
    if transforms_as == "score":
        return (field_like("the module", result, links).algebra() @ links).unpack()
    result = result.unpack() if isinstance(result, Field) else result
    if not isinstance(result, Tensor) or not result.is_complex() or result.ndim < links.lattice.dimension + 4:
        raise InputError(f"the module must return complex links or channels, not {in_words(result)}")
    return result.flatten(0, -links.lattice.dimension - 4)


def _gauge(g: Tensor, links: Tensor) -> Tensor:
    """On a coarser lattice, the sites that it keeps decide."""
    kept = [slice(None, None, a // b) for a, b in zip(g.shape[1:-2], Lattice.of(links).extents, strict=True)]
    return symmetries.gauge_transform(links, g[:, *kept].repeat_interleave(len(links) // len(g), 0))


def _translation(fine: Lattice, mu: int, stride: int, links: Tensor) -> Tensor:
    return symmetries.translate(links, mu, stride * links.shape[1 + mu] // fine.extents[mu])


def _rotations(lattice: Lattice) -> list[Transformation]:
    """Those that keep the extents, if there are any: a module may be made for one lattice."""
    planes = list(combinations(range(lattice.dimension), 2))
    square = [(mu, nu) for mu, nu in planes if lattice.extents[mu] == lattice.extents[nu]]
    return [partial(symmetries.rotate, mu=mu, nu=nu) for mu, nu in square or planes]


@torch.no_grad()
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
    chosen = (
        module.backend
        if isinstance(module, ScoreModel) and backend == "auto"
        else _backend_of(module, backend)
    )
    group, lattice, rng = theory.group, theory.lattice, generator(seed, "equivariance", device=chosen.device)
    t = torch.tensor(_TIMES, dtype=chosen.dtype.to_real(), device=chosen.device)
    links = chosen.haar(group, lattice, len(t), rng).unpack()
    axes, stride = range(lattice.dimension), require_count("stride", stride)
    transformations: dict[str, list[Transformation]] = {
        "gauge": [partial(_gauge, group.haar((len(t), *lattice.extents), rng, chosen.dtype))],
        "translation": [partial(_translation, lattice, mu, stride) for mu in axes],
        "rotation": _rotations(lattice),
        "reflection": [partial(symmetries.reflect, mu=mu) for mu in axes],
        "conjugation": [symmetries.conjugate],
    }
    wanted = [only] if isinstance(only, str) else list(only)
    for name in set(wanted) - set(SYMMETRIES):
        raise unknown("symmetry", name, SYMMETRIES)

    def result(u: Tensor) -> Tensor:
        return _as_links(module, t, chosen.pack(u, group), kind)

    def violation(transform: Transformation) -> Tensor:
        moved = transform(links)
        try:
            return (result(moved) - transform(plain)).norm() / plain.norm()
        except (RuntimeError, ValueError):
            if moved.shape == links.shape:
                raise
            return t.new_tensor(math.nan)

    with evaluating(module) if isinstance(module, nn.Module) else nullcontext():
        plain = result(links)
        return {
            name: torch.stack([t.new_zeros(()), *map(violation, transformations[name])]).max().item()
            for name in wanted
        }

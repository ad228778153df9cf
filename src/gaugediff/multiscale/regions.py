"""A cascade's training on windows.

A window is too small to be blocked, since the cuts spoil its outer blocks and leave few coarse links. So a
large region is blocked once, and for several steps each stage takes windows from its own level.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gaugediff.diffusion.forward import Inside
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.fields.windows import Region, Window
from gaugediff.multiscale.blocking import Blocked, halved, interpolate
from gaugediff.multiscale.models import cascade_of, with_noise
from gaugediff.multiscale.stages import BLUR, FINAL, Stage, refining, rough, smooth
from gaugediff.networks.lines import WithLines

_SPOILED = 2  # sites beside a cut: one block


class Example(NamedTuple):
    """What one stage learns from in one step."""

    stage: Stage
    links: Field
    given: Field | None = None
    inside: Inside = None


def region_for(window: Window, count: int, levels: int) -> Window:
    """Its blocked field has about the sites of `count` windows. It has few cuts, as each one wastes links."""
    halved(window.whole, levels)
    extents, block = list(window.whole.extents), 2**levels
    most = 1.25 * 2**window.whole.dimension * count * window.part.sites
    for axis in sorted(range(len(extents)), key=lambda axis: -extents[axis]):
        least = max(16, (2 * window.margin + 4) * block, window.part.extents[axis] + 2 * _SPOILED)
        fitting = int(most * extents[axis] / math.prod(extents) / block)
        extents[axis] = min(extents[axis], block * max(fitting, math.ceil(least / block)))
    return Window(window.whole, Lattice(tuple(extents)), window.margin)


def _trimmed(field: Field, cuts: tuple[int, ...]) -> Tensor:
    kept = [
        slice(_SPOILED, -_SPOILED) if mu in cuts else slice(None) for mu in range(field.lattice.dimension)
    ]
    return field.unpack()[(slice(None), *kept)]


@torch.no_grad()
def _levels(model: Score, links: Field, region: Region) -> tuple[list[Tensor], Tensor]:
    """For each level its links and its interpolated field as a batch of two, and the coarsest field."""
    rng, pairs = generator(*region.stream, "blur", device=links.device), []
    for _ in range(cascade_of(model).levels):
        pair = Blocked(links)
        given = interpolate(with_noise(model, links := pair.coarse, BLUR, rng))
        pairs.append(torch.cat([_trimmed(field, region.cuts) for field in (pair.aligned_with(given), given)]))
    return pairs, links.unpack()


def examples_in(model: Score, links: Field, region: Region, rng: torch.Generator) -> Iterator[Example]:
    """The coarsest stages reach furthest, and so take all of their field."""
    if region.derived is None:
        region.derived = _levels(model, links, region)
        for wrapper in model.network.modules():
            if isinstance(wrapper, WithLines):  # no line goes around a window
                wrapper.winding_lines.switch_off()
    (pairs, coarsest), pack = region.derived, links.pack
    for level, pair in enumerate(pairs):
        lattice = Lattice.of(pair)
        part = Lattice(tuple(map(min, region.window.part.extents, lattice.extents)))
        window, twin = replace(region.window, whole=lattice, part=part, ends=region.cuts), rng.clone_state()
        own, given = pack(window.cut(pair[:1], region.count, rng)), window.cut(pair[1:], region.count, twin)
        if not level:
            yield Example(FINAL, own, None, window.inside)
        yield Example(refining(level), own, pack(given), window.inside)
    lattice = Lattice.of(coarsest)
    copies = max(1, region.count * region.window.part.sites // lattice.sites)
    inside = Window(lattice, lattice, region.window.margin + 1, region.cuts).inside if region.cuts else None
    repeated = pack(coarsest.expand(copies, *coarsest.shape[1:]))
    for stage in (smooth(len(pairs)), rough(len(pairs))):
        yield Example(stage, repeated, None, inside)

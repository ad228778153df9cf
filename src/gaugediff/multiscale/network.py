"""One network that holds the score of every stage."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.multiscale.blocking import halved
from gaugediff.multiscale.stages import FINAL, Stage, stages_for
from gaugediff.networks.axes import ByAxis
from gaugediff.networks.interface import Network
from gaugediff.networks.layers import (
    ConvStack,
    Readout,
    TimeWeights,
    beyond_force,
    log_embedding,
    residual_blocks,
    unit_force,
)
from gaugediff.networks.lines import WindingLines
from gaugediff.networks.method import Method
from gaugediff.networks.rectangles import rectangle_paths
from gaugediff.networks.sizes import require_depth, require_halvings, require_width
from gaugediff.physics.theory import Theory
from gaugediff.registry import register

_FINAL_SPAN = FINAL.span
_LONGEST_LINE = 6  # longer ones are lost in the noise, and would take a third of a training's time


class _Estimate(nn.Module):
    """Blocks that improve an estimate of the clean links, and the score that points towards it.

    The estimate starts as the `coarse` field, if there is one. Blocked fields need `rectangles`.
    """

    def __init__(
        self, stage: Stage, lattice: Lattice, blocks: int, hidden: Sequence[int], rectangles: bool
    ) -> None:
        super().__init__()
        self.span = stage.span
        channels = [[2 + (stage.is_given and k > 0), *hidden, 1] for k in range(blocks)]
        self.blocks = residual_blocks(lattice, channels)
        self.readout, self.force = Readout(), TimeWeights(0.0)
        self.pull = TimeWeights(torch.tensor([0.0, 0.5]), 0.5) if stage.is_given else None
        self.rectangles = TimeWeights(torch.zeros(2)) if rectangles else None
        self.by_axis = nn.ModuleList(ByAxis() for _ in range(stage.is_given + rectangles))

    def forward(self, t: Tensor, links: Field, coarse: Field | None = None) -> Field:
        embedding, estimate, pulls = log_embedding(t, *self.span), links, []
        if self.pull is not None and coarse is not None:
            share, pull = self.pull(embedding).unbind(1)
            estimate, pulls = coarse + links * share, [(coarse, pull)]
        if self.rectangles is not None:
            paths, (share, pull) = rectangle_paths(links), self.rectangles(embedding).unbind(1)
            estimate, pulls = estimate + paths * share, [*pulls, (paths, pull)]
        for done, block in enumerate(self.blocks):
            seen = [links, coarse] if coarse is not None and done else [links]
            estimate = block(embedding, estimate, estimate, seen)
        score = self.readout(embedding, estimate, links) + unit_force(links) * self.force(embedding)
        del estimate  # a field of a large lattice takes gigabytes
        for factors, (goal, pull) in zip(self.by_axis, pulls, strict=False):
            score = score + factors(embedding, goal * pull).product(links, adjoint_right=True).algebra()
        return score


class _Coarsest(nn.Module):
    """The score of the coarsest field, which alone decides the phase of a Polyakov loop."""

    def __init__(self, estimate: _Estimate, lattice: Lattice, anchored: bool) -> None:
        super().__init__()
        longest = _LONGEST_LINE if lattice.dimension > 2 else 64
        self.estimate, self.lines, self.anchored = estimate, WindingLines(lattice, longest), anchored

    def forward(self, t: Tensor, links: Field) -> Field:
        score = self.estimate(t, links)
        if self.anchored:  # else the action may break the centre symmetry
            return self.lines.left_out_of(score, t)
        return self.lines.added_to(score, t, links)


class _Final(nn.Module):
    def __init__(self, lattice: Lattice, layers: int, anchored: bool) -> None:
        super().__init__()
        self.layers, self.anchored = ConvStack([1] * (layers + 1), lattice, True, 0.05), anchored
        self.readout, self.force = Readout(), TimeWeights(1.0)

    def forward(self, t: Tensor, links: Field) -> Field:
        embedding = log_embedding(t, *_FINAL_SPAN)
        learned = self.readout(embedding, self.layers(embedding, links, links), links)
        return beyond_force(t, links, self.force(embedding), learned, self.anchored)


@register("network", "cascade")
class Cascade(Network):
    """Coarse to fine. The coarsest lattice is `levels` halvings away, and has a score from Haar noise.

    That takes `coarse_blocks` blocks at high noise and `smooth_blocks` at low noise. On each finer lattice,
    `blocks` blocks give the score given the coarser field. `final_layers` take out the last noise.
    """

    condition_names = ("stage", "coarse")
    method = Method(
        loss="cascade",
        sampler="cascade",
        batch_size=16,
        latest=_FINAL_SPAN[1],
        completed_by=("stage",),
        halvings=1,
        cuts_windows=True,
        asymmetry_advice="For a cascade, more sampler.relax_steps shrink the grid of its blocks.",
    )

    def __init__(
        self,
        lattice: Lattice,
        levels: int = 1,
        blocks: int = 2,
        coarse_blocks: int = 4,
        smooth_blocks: int = 2,
        final_layers: int = 5,
        width: int = 2,
        anchored: bool = True,
    ) -> None:
        super().__init__()
        levels, blocks = (
            require_halvings("model.levels", levels, lattice),
            require_depth("model.blocks", blocks),
        )
        coarse_blocks = require_depth("model.coarse_blocks", coarse_blocks)
        smooth_blocks = require_depth("model.smooth_blocks", smooth_blocks)
        final_layers = require_depth("model.final_layers", final_layers)
        width = require_width(width, levels * blocks + 2 * (coarse_blocks + smooth_blocks), "the blocks")
        self.levels, self.stages, top = levels, stages_for(levels), halved(lattice, levels)
        rough, smooth, *refining, _ = self.stages
        self.parts = nn.ModuleList(
            [
                _Coarsest(_Estimate(rough, top, coarse_blocks, [width] * 3, False), top, anchored),
                _Coarsest(_Estimate(smooth, top, smooth_blocks, [width] * 3, True), top, anchored),
                *(_Estimate(stage, lattice, blocks, [width] * 2, stage.level > 0) for stage in refining),
                _Final(lattice, final_layers, anchored),
            ]
        )

    def adapt_to(self, theory: Theory) -> None:
        super().adapt_to(theory)
        for lines in self.modules():
            if isinstance(lines, WindingLines):
                lines.move_to(halved(theory.lattice, self.levels))

    def forward(self, t: Tensor, links: Field, stage: int = -1, coarse: Field | None = None) -> Field:
        """The score of the stage with that number. `coarse` is interpolated to the links' lattice."""
        return self.parts[stage](t, links, *([] if coarse is None else [coarse]))

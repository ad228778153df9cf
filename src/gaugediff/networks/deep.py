"""Blocks of layers that refine an estimate of the clean links, with one network for each window of time."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.interface import Network
from gaugediff.networks.layers import (
    ConvStack,
    Readout,
    TimeWeights,
    beyond_force,
    log_embedding,
)
from gaugediff.problems import InputError, require_count, require_times
from gaugediff.registry import register

_ROUNDING = 1e-6  # a time on the border of two windows belongs to the earlier, cheaper one
_SHALLOW_SHARE = 1 / 8


class _Window(nn.Module):
    """The network for start < t <= end. A readout after `shallow` blocks is a weaker model for free."""

    def __init__(
        self,
        lattice: Lattice,
        start: float,
        end: float,
        blocks: int,
        width: int,
        shallow: int,
        anchored: bool,
    ) -> None:
        super().__init__()
        self.span, self.shallow, self.anchored = (start, end), shallow, anchored
        smearing = 0.05 * min(1.0, math.sqrt(4 / blocks))
        self.blocks = nn.ModuleList(
            ConvStack([2, width, width, width, 1], lattice, residual=True, smearing=smearing)
            for _ in range(blocks)
        )
        self.readout = Readout()
        self.early = Readout() if shallow else None
        self.force = TimeWeights(torch.ones(())) if start == 0 else None

    def forward(self, t: Tensor, links: Field, extrapolation: Tensor | None) -> Field:
        embedding, estimate, early = log_embedding(t, *self.span), links, None
        if self.training and self.early is not None:  # a few configurations train the early readout instead
            extrapolation = -((t * 1e4).frac() < _SHALLOW_SHARE).to(t.dtype)
        for done, block in enumerate(self.blocks, 1):
            estimate = block(embedding, estimate.join([links], "channels"), estimate)
            if done == self.shallow and self.early is not None and extrapolation is not None:
                early = self.early(embedding, estimate, links)
        output = self.readout(embedding, estimate, links)
        if early is not None and extrapolation is not None:
            output = output + (output - early) * extrapolation
        if self.force is None:
            return output
        return beyond_force(t, links, self.force(embedding), output, self.anchored)


@register("network", "deep")
class GaugeLinkDeep(Network):
    """Late in the forward process, the score has to find the gauge transformation that makes a field smooth.

    That takes many rounds of local messages, at any width. `windows` are the times at which the next of the
    networks takes over, and `blocks` their depths. The last one has an early readout after `shallow` blocks.
    """

    def __init__(
        self,
        lattice: Lattice,
        blocks: Sequence[int] = (3, 14),
        windows: Sequence[float] = (0.7,),
        width: int = 2,
        shallow: int = 4,
        anchored: bool = True,
    ) -> None:
        super().__init__()
        self.windows = require_times("model.windows", windows)
        if not isinstance(blocks, Sequence) or len(blocks) != len(self.windows) + 1:
            raise InputError(f"model.blocks must list {len(self.windows) + 1} depths, one for each window")
        depths = [require_count("model.blocks", count) for count in blocks]
        if require_count("model.shallow", shallow, least=0) >= depths[-1]:
            raise InputError(f"model.shallow must be below the last window's {depths[-1]} blocks, or 0")
        self.parts = nn.ModuleList(
            _Window(
                lattice,
                start,
                end,
                count,
                require_count("model.width", width),
                shallow * (end == 1),
                anchored,
            )
            for (start, end), count in zip(pairwise((0, *self.windows, 1)), depths, strict=True)
        )
        self.condition_names = ("extrapolation",) if shallow else ()

    def window(self, t: Tensor) -> Tensor:
        return torch.bucketize(t, t.new_tensor(self.windows) + _ROUNDING)

    def forward(self, t: Tensor, links: Field, extrapolation: tuple[float, float] = (0.0, 1.0)) -> Field:
        """With an `extrapolation` (weight, start), it is deep + weight (deep - shallow) after start."""
        weight, start = extrapolation
        factors = weight * (t > start + _ROUNDING).to(t.dtype) if weight else None
        places = self.window(t)
        present = places.unique().tolist()
        if len(present) == 1:
            output = self.parts[present[0]](t, links, factors)
        else:
            rows, matrices, outputs = [(places == k).nonzero()[:, 0] for k in present], links.matrices(), []
            for k, chosen in zip(present, rows, strict=True):
                some = None if factors is None else factors[chosen]
                outputs.append(
                    self.parts[k](t[chosen], links.with_matrices(matrices[chosen]), some).matrices()
                )
            output = links.with_matrices(torch.cat(outputs)[torch.cat(rows).argsort()])
        if self.training and len(present) < len(self.parts):  # under DDP every weight must reach the loss
            output = output * (1 + 0 * sum(weight.sum() for weight in self.parameters())).expand(links.batch)  # type: ignore[union-attr]
        return output

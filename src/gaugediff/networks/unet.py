"""GaugeLinkUNet: layers at several resolutions. Equivariant under translations by 2^depth sites."""

from itertools import chain
from typing import cast

from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.interface import Layer, Network, require_channels
from gaugediff.networks.layers import ConvStack, Readout, all_weights, time_embedding
from gaugediff.networks.operations import downsample, nested_layers, upsample
from gaugediff.networks.sizes import require_depth, require_halvings, require_width
from gaugediff.problems import InputError
from gaugediff.registry import register


class Downsample(Layer):
    """Halves each extent: a coarse link is the product of two fine ones. `(t, fine) -> coarse`.

    It has no weights, and is equivariant under translations by two sites.
    """

    def forward(self, t: Tensor, fine: Field) -> Field:
        if any(extent % 2 for extent in fine.lattice.extents):
            raise InputError(f"Downsample cannot halve lattice {fine.lattice}: each extent must be even")
        return downsample(fine)


class Upsample(Layer):
    """Puts coarse channels back into those that were downsampled. `(t, coarse, skip) -> fine`.

    Each coarse link is split into two fine ones. The links off the coarse grid are those of `skip`.
    """

    def forward(self, t: Tensor, coarse: Field, skip: Field) -> Field:
        require_channels(self, skip, coarse.channels, "its skip")
        if skip.lattice.extents != tuple(2 * extent for extent in coarse.lattice.extents):
            raise InputError(
                f"Upsample takes a skip of twice the extents {coarse.lattice}, got {skip.lattice}"
            )
        return upsample(coarse, skip)


@register("network", "unet")
class GaugeLinkUNet(Network):
    """`layers` layers of `width` channels before and after each of `depth` halvings, and at the bottom."""

    def __init__(self, lattice: Lattice, width: int = 4, depth: int = 1, layers: int = 2) -> None:
        super().__init__()
        depth, layers = require_halvings("model.depth", depth, lattice), require_depth("model.layers", layers)
        hidden = [require_width(width, (2 * depth + 1) * layers, "model.layers", per_pair=32)] * layers
        levels = range(depth)
        self.down = nn.ModuleList(ConvStack([width if level else 1, *hidden], lattice) for level in levels)
        self.bottom = ConvStack([width, *hidden], lattice)
        self.up = nn.ModuleList(ConvStack([*hidden, width if level else 1], lattice) for level in levels)
        self.readout = Readout()
        self._check(lattice)

    def _check(self, lattice: Lattice) -> None:
        stride = 2 ** len(self.down)
        if any(extent % stride or extent < 2 * stride for extent in lattice.extents):
            raise InputError(
                f"a U-Net of depth {len(self.down)} cannot halve lattice {lattice}: "
                f"each extent must be a multiple of {stride}, and at least {2 * stride}"
            )

    def forward(self, t: Tensor, links: Field) -> Field:
        self._check(links.lattice)
        embedding = time_embedding(t)
        output = self._by_stacks(embedding, links) if self.bottom.has_axes else self._fused(embedding, links)
        return self.readout(embedding, output, links)

    def _by_stacks(self, embedding: Tensor, field: Field) -> Field:
        skips = list[Field]()
        for stack in self.down:
            skips.append(stack(embedding, field))
            field = downsample(skips[-1])
        field = self.bottom(embedding, field)
        for stack in reversed(self.up):
            field = stack(embedding, upsample(field, skips.pop()))
        return field

    def _fused(self, embedding: Tensor, links: Field) -> Field:
        stacks = [cast(ConvStack, stack).parts for stack in (*self.down, self.bottom, *reversed(self.up))]
        weights = all_weights(embedding, chain(*stacks))
        return nested_layers(links, weights, [[part.shape[0] for part in parts] for parts in stacks])

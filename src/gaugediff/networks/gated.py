"""Layers that keep the amplitude of a link's estimate, which is all that U(1) has beside its phase."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from gaugediff.fields.field import Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.axes import ByAxis, PlaneForces
from gaugediff.networks.fluxes import FluxExchange, flux_harmonics
from gaugediff.networks.interface import Network
from gaugediff.networks.layers import TimeWeights, all_weights, beyond_force, variance_embedding
from gaugediff.networks.operations import add_to_centre, centre_of, gated_layers, mix_channels
from gaugediff.networks.sizes import require_depth, require_width
from gaugediff.problems import InputError
from gaugediff.registry import register

_STEEPNESS = 20  # a score flattens with the noise, roughly as 1 / (1 + this t)
_BLOCK = 4  # layers between two exchanges with the determinants or the fluxes


class _Tower(nn.Module):
    """The weights of `gated_layers`. At first each channel gathers a little of its own staples."""

    def __init__(self, n: int, width: int, layers: int) -> None:
        super().__init__()
        kinds = 4 if n == 1 else 8
        centre = torch.zeros(layers, width, width, kinds)
        centre[..., 2] = centre[..., 3] = torch.eye(width) * (2 / layers)
        centre = torch.cat([centre.flatten(2), torch.zeros(layers, width, 1)], 2)
        self.weights = nn.ModuleList(TimeWeights(part, 2 / math.sqrt(width), spread=0.05) for part in centre)
        self.start = TimeWeights(torch.linspace(0.5, 2.5, width))
        self.end = TimeWeights(torch.zeros(width), 1 / math.sqrt(width))
        self.stretches, self.by_axis = nn.ModuleList(ByAxis(width) for _ in range(layers)), ByAxis(width)

    def begin(self, embedding: Tensor, links: Field) -> Field:
        return mix_channels(links.product(links, adjoint_right=True), self.start(embedding)[..., None, None])

    def advance(self, embedding: Tensor, state: Field, links: Field, layers: slice) -> Field:
        parts = cast(list[TimeWeights], list(self.weights))[layers]
        weights = all_weights(embedding, parts).view(len(embedding), -1, *parts[0].shape)
        if not self.by_axis.classes:
            return gated_layers(state, links, weights)
        for stretch, own in zip(list(self.stretches)[layers], weights.split(1, 1), strict=True):
            state = gated_layers(stretch(embedding, state), links, own)
        return state

    def read(self, embedding: Tensor, state: Field) -> Field:
        return mix_channels(self.by_axis(embedding, state), self.end(embedding)[:, None, :, None]).algebra()


@register("network", "gated")
class GaugeLinkGated(Network):
    """Each channel is evidence for how far the clean link is from the noisy one, as in belief propagation.

    For U(N) with N > 1 the determinants get a second tower: under noise, the determinant of a plaquette
    lasts as long as its trace, and staples cannot form it. `reach` adds a `FluxExchange` every few layers.
    """

    def __init__(
        self,
        group: Group,
        lattice: Lattice,
        width: int = 4,
        layers: int = 12,
        reach: bool = False,
        anchored: bool = True,
    ) -> None:
        super().__init__()
        if lattice.dimension < 2:
            raise InputError("a matrix model has no staples: use model=mlp")
        layers = require_depth("model.layers", layers)
        width = require_width(width, layers, "model.layers", per_pair=64)
        self.anchored, self.force = anchored, TimeWeights(torch.ones(()))
        self.tower, self.phases, self.planes = _Tower(group.n, width, layers), None, PlaneForces()
        if reach and (group.n, lattice.dimension) != (1, 2):
            raise InputError("model.reach is for U(1) in two dimensions")
        self.fluxes = nn.ModuleList(
            FluxExchange(width) for _ in range(math.ceil(layers / _BLOCK) * bool(reach))
        )
        if group.n > 1 and not group.special:
            self.phases = _Tower(1, width, layers)
            shape = math.ceil(layers / _BLOCK), 2, width, width, 2
            self.exchange = TimeWeights(torch.zeros(shape), 1 / math.sqrt(width))

    def forward(self, t: Tensor, links: Field) -> Field:
        embedding = variance_embedding(t)
        state = self.tower.begin(embedding, links)
        if self.fluxes:
            harmonics = flux_harmonics(links)
            for block, exchange in enumerate(self.fluxes):
                state = self.tower.advance(
                    embedding, state, links, slice(block * _BLOCK, (block + 1) * _BLOCK)
                )
                state = exchange(embedding, state, harmonics)
            learned = self.tower.read(embedding, state)
        elif self.phases is None:
            learned = self.tower.read(embedding, self.tower.advance(embedding, state, links, slice(None)))
        else:
            learned = self._with_determinants(embedding, state, links, self.phases)
        learned, share = self.planes(embedding, learned, links), 1 / (1 + _STEEPNESS * t)
        return beyond_force(t, links, self.force(embedding) * share, learned * (0.3 + share), self.anchored)

    def _with_determinants(self, embedding: Tensor, state: Field, links: Field, phases: _Tower) -> Field:
        dets = links.determinants()
        other = phases.begin(embedding, dets)
        for block, weights in enumerate(self.exchange(embedding).unbind(1)):
            layers = slice(block * _BLOCK, (block + 1) * _BLOCK)
            state = self.tower.advance(embedding, state, links, layers)
            other = phases.advance(embedding, other, dets, layers)
            mine, theirs = weights.unbind(1)
            centres = centre_of(state)
            state = add_to_centre(state, mix_channels(other, mine))
            other = other + mix_channels(centres, theirs)
        return add_to_centre(self.tower.read(embedding, state), phases.read(embedding, other))

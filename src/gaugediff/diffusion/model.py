"""A network and its schedule, which together give the score T_a d_a log rho_t."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from gaugediff.diffusion.schedules import Schedule, Time
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.layers import FieldNetwork
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import build


class ScoreModel(nn.Module):
    def __init__(self, network: nn.Module, schedule: Schedule, theory: Theory, backend: Backend) -> None:
        super().__init__()
        self.network, self.schedule, self.theory, self.backend = network, schedule, theory, backend
        # The steepness of the force, so that the network's output is of order one at any beta.
        self.size = theory.coupling * max(1, 2 * theory.lattice.dimension - 2)

    def forward(self, t: Time, links: Field, factor: Factor = 1.0) -> Field:
        """The score, times `factor` at no extra cost."""
        signal = self.schedule.signal(t)
        scale: Factor
        if isinstance(t, Tensor):
            noisiness, scale = (1 - signal).to(links.real_dtype), signal * (self.size * factor)
        else:  # plain numbers, because each small tensor operation costs as much as a pass over a field
            noisiness = torch.full(
                (links.batch,), 1 - signal.item(), dtype=links.real_dtype, device=links.device
            )
            scale = self.size * signal.item() * factor
        if isinstance(self.network, FieldNetwork):
            output = self.network(noisiness, links)
        else:
            output = links.pack(self.network(noisiness, links.unpack())).algebra()
        return output * scale

    def score(self, t: Tensor, links: Tensor) -> Tensor:
        """The algebra field at times t (B,), in the shape, precision and device of links (B, *L, D, N, N)."""
        lattice, theory = Lattice.of(links), self.theory
        if (links.shape[-1], lattice.dimension) != (theory.group.n, theory.lattice.dimension):
            raise InputError(f"the model is for {theory}, not for links of shape {tuple(links.shape)}")
        if not isinstance(t, Tensor) or t.shape != links.shape[:1]:
            raise InputError(f"t must be a tensor of shape ({len(links)},), one time for each configuration")
        if t.device.type == "cpu" and not ((t >= 0) & (t <= 1)).all():
            raise InputError("diffusion times must lie between 0 and 1")
        backend = replace(self.backend, device=links.device, dtype=links.dtype)
        pieces = backend.split(links)
        times = t.to(links.device).split(len(pieces[0]))
        scores = [self(time, backend.pack(piece)).unpack() for time, piece in zip(times, pieces, strict=True)]
        return scores[0] if len(scores) == 1 else torch.cat(scores)


def build_model(
    theory: Theory, network: Mapping[str, Any], schedule: Mapping[str, Any], backend: Backend
) -> ScoreModel:
    backend.resolve(theory.group)
    module = build("network", network, group=theory.group, lattice=theory.lattice)
    model = ScoreModel(module, build("schedule", schedule, theory=theory), theory, backend)
    return model.to(backend.device, backend.dtype.to_real())

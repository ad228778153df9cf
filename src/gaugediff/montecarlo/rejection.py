"""Independent exact samples of the matrix model."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.fields.group import trace
from gaugediff.montecarlo.interface import Algorithm
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

_PROPOSALS = 1 << 13
_ROUNDS = 200


@dataclass
class Rejection(Algorithm):
    """Keeps a Haar matrix with probability exp(-S - beta)."""

    theory: Theory
    is_direct = True

    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        theory, like = self.theory, links.unpack()
        kept = like[:0, 0, 0]
        for _ in range(_ROUNDS):
            proposals = theory.group.haar((_PROPOSALS,), rng, like.dtype)
            chance = torch.exp(theory.coupling * trace(proposals).real.double() - theory.beta)
            kept = torch.cat([kept, proposals[torch.empty_like(chance).uniform_(generator=rng) < chance]])
            if len(kept) >= links.batch:
                return links.pack(kept[: links.batch, None, None]), like.new_ones(
                    links.batch, dtype=torch.bool
                )
        raise InputError(f"beta is too large to sample the {theory} exactly by rejection")

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"algorithm": "rejection"}

"""Cabibbo-Marinari heat bath with overrelaxation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.field import Field
from gaugediff.physics.theory import Theory
from gaugediff.problems import require_count
from gaugediff.registry import register


@register("algorithm", "heatbath")
@dataclass
class HeatBath:
    theory: Theory
    overrelaxations: int = 3

    def __post_init__(self) -> None:
        require_count("algorithm.overrelaxations", self.overrelaxations, least=0)
        self.step_size = None

    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        """One heat-bath sweep and the overrelaxation sweeps. Every chain accepts."""
        links = links.subgroup_sweep(self.theory.coupling, rng)
        for _ in range(self.overrelaxations):
            links = links.subgroup_sweep(self.theory.coupling, None)
        return links.reunitarise(), torch.ones(links.batch, dtype=torch.bool, device=links.device)

    def warm_up(self, links: Field, rng: torch.Generator, index: int) -> Field:
        return self.update(links, rng)[0]

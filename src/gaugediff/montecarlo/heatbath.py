"""Cabibbo-Marinari heat bath with overrelaxation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.field import Field, fusable
from gaugediff.fields.stencils import link_sets, loops_at, replaced, select
from gaugediff.montecarlo.subgroups import update_subgroups
from gaugediff.physics.theory import Theory
from gaugediff.problems import require_count
from gaugediff.registry import register


@fusable
def subgroup_sweep(links: Field, coupling: float, rng: torch.Generator | None) -> Field:
    """A heat-bath sweep for exp(coupling sum_p Re Tr U_p); without `rng`, an overrelaxation sweep."""
    u = links.matrices()
    for index in link_sets(links.lattice, links.device):
        loops = loops_at(u, links.lattice, index)
        u = replaced(u, index, update_subgroups(select(u, index), loops, coupling, rng))
    return links.with_matrices(u)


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
        links = subgroup_sweep(links, self.theory.coupling, rng)
        for _ in range(self.overrelaxations):
            links = subgroup_sweep(links, self.theory.coupling, None)
        return links.reunitarise(), torch.ones(links.batch, dtype=torch.bool, device=links.device)

    def warm_up(self, links: Field, rng: torch.Generator, index: int) -> Field:
        return self.update(links, rng)[0]

"""Cabibbo-Marinari heat bath with overrelaxation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.cost import RECTANGLE_SWEEP
from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import matmul
from gaugediff.fields.stencils import link_sets, loops_at, rectangle_staples, replaced, select
from gaugediff.montecarlo.interface import Algorithm
from gaugediff.montecarlo.subgroups import update_subgroups
from gaugediff.physics.improved import Improved
from gaugediff.physics.observables import has_integer_charge
from gaugediff.physics.terms import LinkTrace
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import Plaquettes
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Part, register


@fusable
def subgroup_sweep(links: Field, coupling: float, rng: torch.Generator | None, share: float = 0.0) -> Field:
    """A heat-bath sweep for exp(coupling sum Re Tr (plaquette + share rectangle)); no `rng` reflects."""
    u, lattice = links.matrices(), links.lattice
    links._charge(RECTANGLE_SWEEP * bool(share))
    for chosen in link_sets(lattice, links.device, bool(share)):
        own = select(u, index := chosen.index)
        loops = loops_at(u, chosen, own)
        if share:
            loops = loops + share * matmul(own, rectangle_staples(u, lattice, index))
        u = replaced(u, index, update_subgroups(own, loops, coupling, rng, links.group.special))
    return links.with_matrices(u)


def _linear_form(theory: Theory) -> tuple[float, float] | None:
    """`coupling` and `share` of `subgroup_sweep`, if the action has that form."""
    match theory.terms:
        case [Improved() as term] if term.c0 > 0:
            return term.coupling * term.c0, term.c1 / term.c0
        case [Plaquettes() | LinkTrace() as term]:
            return term.coupling, 0.0
    return None


def fastest_algorithm(theory: Theory) -> Part:
    """The exact Monte Carlo for a reference that the user has not chosen."""
    theory.require_known("a Monte Carlo reference", "give your own configurations as the reference")
    winding = (
        {"winding": True} if has_integer_charge(theory.group, theory.lattice) and not theory.fermions else {}
    )
    return {"name": "hmc" if _linear_form(theory) is None else "heatbath"} | winding


@register("algorithm", "heatbath")
@dataclass
class HeatBath(Algorithm):
    theory: Theory
    overrelaxations: int = 3

    def __post_init__(self) -> None:
        require_count("algorithm.overrelaxations", self.overrelaxations, least=0)
        if (form := _linear_form(self.theory)) is None:
            raise InputError(f"there is no heat bath for {self.theory}: use algorithm=hmc")
        self.step_size, (self._coupling, self._share) = None, form

    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        """One heat-bath sweep and the overrelaxation sweeps. Every chain accepts."""
        links = subgroup_sweep(links, self._coupling, rng, self._share)
        for _ in range(self.overrelaxations):
            links = subgroup_sweep(links, self._coupling, None, self._share)
        return links.reunitarise(), torch.ones(links.batch, dtype=torch.bool, device=links.device)

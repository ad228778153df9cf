"""Hybrid Monte Carlo with H = |P|^2 / 2 + S, for a batch of independent chains."""

import math
import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gaugediff.arrays import takes_arrays
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field, fusable
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import chosen_seed, generator
from gaugediff.montecarlo.interface import UNTESTED, Algorithm
from gaugediff.montecarlo.splitting import LONGEST, cheapest_splitting
from gaugediff.physics.terms import PLAIN, Splitting
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import Plaquettes, plaquette_trajectory
from gaugediff.problems import InputError, require_count, require_positive
from gaugediff.registry import Choice, register

_ACCEPTANCE = 0.8
_CHOICE = 20  # the update of thermalisation at which the splitting is chosen
_RESULTS: deque[tuple[Any, ...]] = deque(maxlen=64)  # marks of the latest seeded results of `hmc`


def trajectory(
    theory: Theory,
    links: Field,
    step: Factor,
    steps: int,
    rng: torch.Generator,
    shift: float = 0.0,
    splitting: Splitting = PLAIN,
) -> tuple[Field, Tensor]:
    """A proposal and its change of energy, float64 (B,)."""
    momentum, potential = links.noise(rng), theory.refreshed(links, rng, shift, splitting)
    return potential.trajectory(links, momentum, step, steps)


def _uniform(links: Field, rng: torch.Generator) -> Tensor:
    return torch.rand(links.batch, generator=rng, dtype=torch.float64, device=links.device)


def _tested(links: Field, proposal: Field, change: Tensor, rng: torch.Generator) -> tuple[Field, Tensor]:
    """The links after Metropolis's test, and which chains accepted."""
    accepted = _uniform(links, rng).log() < -change  # false for NaN
    return proposal.where(accepted, links), accepted


@fusable
def plaquette_update(
    links: Field, coupling: float, step: Tensor, steps: int, rng: torch.Generator
) -> tuple[Field, Tensor]:
    """A whole update for Wilson's action."""
    return _tested(links, *plaquette_trajectory(links, links.noise(rng), coupling, step, steps), rng)


@register("algorithm", "hmc")
@dataclass
class HMC(Algorithm):
    """With fermions, `hasenbusch` is the share of kappa for mass preconditioning, or 0 for none.

    Without it, thermalisation tries both and keeps the cheaper.
    """

    theory: Theory
    steps: int = 15
    hasenbusch: float | None = None

    def __post_init__(self) -> None:
        require_count("algorithm.steps", self.steps)
        self.theory.require_known("HMC")
        if (
            self.hasenbusch is not None
            and require_positive("algorithm.hasenbusch", self.hasenbusch, or_zero=True) >= 1
        ):
            raise InputError(f"algorithm.hasenbusch is a share of kappa, below 1, got {self.hasenbusch}")
        if self.hasenbusch and self.theory.fermions is None:
            raise InputError("algorithm.hasenbusch needs fermions=wilson")
        # The energy error of leapfrog is the sum of (step frequency)^4 over all modes.
        lattice = self.theory.lattice
        frequency = math.sqrt(self.theory.stiffness + 1e-9)
        modes = lattice.links * self.theory.group.dimension
        self.step_size = min(1.9 / (frequency * max(modes, 64) ** 0.25), LONGEST / self.steps)
        self.shift, self.splitting = 0.0, Splitting(self.hasenbusch or 0.0)
        self._has_chosen = self.theory.fermions is None

    @property
    def tuning(self) -> Mapping[str, Any]:
        splitting = {"splitting": list(self.splitting), "has_chosen": self._has_chosen}
        return {"step_size": self.step_size, "shift": self.shift, **splitting}

    @tuning.setter
    def tuning(self, values: Mapping[str, Any]) -> None:
        self.step_size, self.shift = values["step_size"], values.get("shift", 0.0)
        self.splitting = Splitting(*values.get("splitting", PLAIN))
        self._has_chosen = values.get("has_chosen", True)

    def summary(self) -> dict[str, Any]:
        return super().summary() | ({"hasenbusch": self.splitting.ratio} if self.splitting.ratio else {})

    def _choose_splitting(self, links: Field, rng: torch.Generator) -> None:
        def trial(step: float, splitting: Splitting) -> Tensor:
            return trajectory(self.theory, links, step, self.steps, rng, 0.0, splitting)[1]

        self._has_chosen = True
        self.splitting, self.step_size = cheapest_splitting(
            trial, self.step_size, self.steps, self.hasenbusch
        )

    def _propose(self, links: Field, step: Factor, rng: torch.Generator) -> tuple[Field, Tensor]:
        return trajectory(self.theory, links, step, self.steps, rng, self.shift, self.splitting)

    def _advance(self, links: Field, step: Tensor, rng: torch.Generator) -> tuple[Field, Tensor]:
        first, *others = self.theory.terms
        if type(first) is Plaquettes and not others:
            return plaquette_update(links, first.coupling, step, self.steps, rng)
        return _tested(links, *self._propose(links, step, rng), rng)

    def update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        """Steps vary by 20%, so that no mode resonates."""
        return self._advance(links, self.step_size * (0.8 + 0.4 * _uniform(links, rng)), rng)

    def cautious_update(self, links: Field, rng: torch.Generator) -> tuple[Field, Tensor]:
        """Exact too, but one trajectory in four is shortened up to 16-fold.

        Far from equilibrium the energy error grows with the volume, and only short ones are accepted.
        """
        draw = _uniform(links, rng)
        return self._advance(
            links, self.step_size * torch.where(draw < 0.25, 16 ** (4 * draw - 1), 0.7 + 0.45 * draw), rng
        )

    def warm_up(self, links: Field, rng: torch.Generator, index: int) -> Field:
        """It skips the first tests, then tunes."""
        if index < UNTESTED or index % UNTESTED == 0:
            shift = max(term.safe_shift(links, rng) for term in self.theory.terms)
            self.shift = math.sqrt(shift * self.shift) if index > 2 * UNTESTED else shift
        if index < UNTESTED:
            return self._propose(links, self.step_size, rng)[0]
        if index >= _CHOICE and not self._has_chosen:
            self._choose_splitting(links, rng)
        links, accepted = self.update(links, rng)
        gain = 0.5 / math.sqrt(1 + max(0, index - 20) / 4)
        tuned = self.step_size * math.exp(gain * (accepted.double().mean().item() - _ACCEPTANCE))
        self.step_size = min(tuned, LONGEST / self.steps)
        return links


@fusable
def distance_from_group(links: Field) -> Tensor:
    """The sum of |U - reunitarised U|^2 in float64, (B,)."""
    miss = links - links.reunitarise()
    return miss.dot(miss)


def require_group(links: Field) -> None:
    """It waits for the device, so it belongs where links come in."""
    if (
        links.device.type != "meta"
        and not distance_from_group(links).max() < 1e-6 + 1e-10 * links.lattice.links
    ):
        raise InputError(f"the links are not in {links.group}")


@torch.no_grad()
@takes_arrays
def hmc(
    links: Tensor,
    *,
    beta: float,
    trajectories: int,
    steps: int = 15,
    seed: int | None = None,
    backend: str = "auto",
    group: str | None = None,
    action: Choice = "wilson",
    fermions: Choice | None = None,
) -> Tensor:
    """Evolve each configuration of (B, *L, D, N, N) by HMC with accept/reject. U(N) must be named as `group`.

    The step size follows from beta and the volume, for an acceptance near 80%. Calls that continue a chain
    need different seeds, or none. `evolve` takes any algorithm, tunes it, and may keep its seed.
    """
    chosen = Backend.of(links, backend)
    algorithm = HMC(Theory(Group.of(links, group), Lattice.of(links), beta, action, fermions), steps)
    require_count("trajectories", trajectories, least=0)
    rng = generator(chosen_seed(seed), "hmc", device=links.device)
    if (mark := _mark(links, seed)) in _RESULTS and trajectories:
        warnings.warn(
            f"these links came from seed={seed}, so their chain repeats its random numbers and is biased: "
            "give each call another seed, or use gaugediff.evolve",
            stacklevel=4,
        )
    pieces = []
    for piece in chosen.split(links):
        field = chosen.pack(piece, algorithm.theory.group)
        require_group(field)
        for _ in range(trajectories):
            field = algorithm.cautious_update(field, rng)[0]
        pieces.append(field.unpack())
    evolved = torch.cat(pieces)
    if (after := _mark(evolved, seed)) != mark:
        _RESULTS.append(after)
    return evolved


def _mark(links: Tensor, seed: int | None) -> tuple[Any, ...]:
    return () if seed is None or links.is_meta else (seed, *links.flatten(1)[:64, 0].tolist())

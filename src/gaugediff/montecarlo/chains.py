"""Markov chains side by side, which thermalise themselves and hand out decorrelated configurations."""

import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gaugediff.compat import stored
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.algorithms import Lengths, build_algorithm, common_tuning, lengths_of, stream_from
from gaugediff.montecarlo.hmc import require_group
from gaugediff.montecarlo.interface import TUNING, UNTESTED
from gaugediff.montecarlo.pilots import Finding, Pilots, integrated_time
from gaugediff.montecarlo.support import UNCORRELATED, support
from gaugediff.physics.theory import Theory
from gaugediff.problems import require_count
from gaugediff.ranks import ALONE, Ranks

__all__ = ["Chains", "build_algorithm", "integrated_time", "start_rows", "warn_of"]

_TUNING = TUNING
_PILOTS = (32, 64, 128, 256, 512, 1024, 2048)


def start_rows(available: int, chains: int, ranks: Ranks = ALONE) -> list[int]:
    """Those of this rank's chains. They take the rows in turn, or the last ones if there are more rows."""
    used = min(available, chains)
    return [available - used + chain % used for chain in ranks.share(chains)]


def warn_of(theory: Theory, summary: Mapping[str, Any]) -> None:
    """Whatever in the summary of chains casts doubt on their configurations."""
    if "support" in summary and not (summary["thermalisation_supported"] and summary["spacing_supported"]):
        warnings.warn(f"in the chains for {theory}, {summary['support']}", stacklevel=2)
    elif summary.get("too_slow"):
        warnings.warn(
            f"the chains for {theory} decorrelate too slowly to be sure of equilibrium after "
            f"{summary['thermalisation']} updates: give algorithm.thermalisation and algorithm.spacing"
            + ", or take the heat bath"
            * (theory.fermions is None and summary["algorithm"] == "hmc"),
            stacklevel=2,
        )
    if summary.get("frozen_charge"):
        remedy = "algorithm.winding=true cures that"
        if theory.lattice.dimension == 4:
            remedy = "take a lower beta or longer updates, or start from configurations in equilibrium"
        warnings.warn(
            f"the topological charge is frozen in the chains for {theory}, so its distribution is wrong and "
            f"other observables are biased: {remedy}",
            stacklevel=2,
        )


class Chains:
    """`count` chains, of which each rank runs its share. Different streams of one seed are independent.

    They begin hot, or from `start`, which has the links of this rank's chains. They tune the algorithm, and
    pilots then measure their autocorrelation. An automatic thermalisation lasts as long as the pilots do.
    Beside one of a given length, the pilots go on into the configurations that are kept.
    """

    def __init__(
        self,
        theory: Theory,
        algorithm: Mapping[str, Any],
        backend: Backend,
        seed: int,
        stream: str = "",
        count: int = 64,
        start: Tensor | None = None,
        ranks: Ranks = ALONE,
    ) -> None:
        self.theory, self.backend, self.ranks = theory, backend, ranks
        self.count, self.given = require_count("chains", count), lengths_of(algorithm)
        self._algorithm, self._stream = build_algorithm(theory, algorithm), (seed, "chains", stream)
        self._name, self._pilots = algorithm["name"], Pilots(theory, backend, count, _PILOTS, ranks)
        # An untested trajectory would spoil configurations that are already right.
        self._tuning = range(0 if start is None else UNTESTED, _TUNING)[: self.given.thermalisation]
        if self._algorithm.is_direct:
            self.given, self._tuning, self._pilots.finding = Lengths(), range(0), Finding(0.5, True)
        self.updates = self._divisions = 0
        self._plan: dict[str, Any] = {}
        self._totals = dict.fromkeys(("thermalising", "staples", "seconds", "accepted"), 0.0)
        self._unpooled: dict[str, Any] = dict(self._totals)
        self._begin(start, algorithm.get("start") == "cold")
        self._plan_when_due()

    def _begin(self, start: Tensor | None, cold: bool) -> None:
        backend, own = self.backend, len(self.ranks.share(self.count))
        if start is None and self.ranks.size == 1:
            self._rng = generator(*self._stream, device=backend.device)
        else:
            self._rng = stream_from(start, *self._stream, 0, self.ranks.rank, device=backend.device)
        if start is None and own:
            unit = backend.unit(self.theory.group, self.theory.lattice, own)
            self._take((unit if cold else unit.haar(self._rng)).unpack())
        else:
            self._take(start)
            for piece in self._pieces:
                require_group(piece)

    def _take(self, links: Tensor | None) -> None:
        parts = () if links is None or not len(links) else self.backend.split(links.detach())
        self._pieces = [self.backend.pack(part, self.theory.group) for part in parts]

    def links(self) -> Tensor:
        """Those of this rank's chains, (chains, *L, D, N, N)."""
        parts = [piece.unpack() for piece in self._pieces]
        return torch.cat(parts) if parts else torch.empty(0)

    @property
    def is_thermalised(self) -> bool:
        return bool(self._plan)

    @property
    def draws(self) -> int:
        """How many configurations each chain has handed out."""
        return (self.updates - self._plan["thermalisation"]) // self._plan["spacing"] if self._plan else 0

    def _tune(self) -> Any:
        index = self._tuning[self.updates]
        self._pieces = [self._algorithm.warm_up(piece, self._rng, index) for piece in self._pieces]
        if self.ranks.size > 1 and (self._algorithm.is_tunable or index == self._tuning[-1]):
            tunings = self.ranks.gathered(self._algorithm.tuning)[: self.count]
            self._algorithm.tuning = common_tuning(tunings)

    def _update(self) -> Any:
        """Returns how many chains accepted."""
        results = [self._algorithm.update(piece, self._rng) for piece in self._pieces]
        self._pieces = [links for links, _ in results]
        return sum(accepted.sum() for _, accepted in results)

    @torch.no_grad()
    def advance(self) -> Tensor | None:
        """One update of every chain. Returns the `links` if they are due to be kept."""
        is_tuning, drawn = self.updates < len(self._tuning), self.draws
        is_watched = not is_tuning and self._pilots.finding is None
        if is_watched and not self._pilots.updates:
            self._pilots.begin(self._pieces)
        start = time.perf_counter()
        with count_staples() as cost:
            accepted = self._tune() if is_tuning else self._update()
        costs = {"staples": cost.links, "seconds": time.perf_counter() - start, "accepted": accepted}
        for key, value in (costs if self._plan else {"thermalising": cost.links}).items():
            self._unpooled[key] += value
        self.updates += 1
        if is_watched:
            self._pilots.observe(self._pieces)
            if self._plan and not drawn and self.draws:
                self._plan["first"] = torch.from_numpy(self._pilots.values(self._pieces))
        self._plan_when_due()
        return self.links() if self.draws > drawn else None

    def _plan_when_due(self) -> None:
        waits = self.given.thermalisation is None
        if not self._plan and (self._pilots.finding if waits else self.updates == self.given.thermalisation):
            self._pilots.share()
            tau = self._pilots.so_far().tau
            spacing = self.given.spacing or (1 if tau < UNCORRELATED else math.ceil(3 * tau))
            self._plan = {"thermalisation": self.updates, "spacing": spacing}
        if self._plan and self._pilots.finding and "found" not in self._plan:
            self._plan["found"] = self._found()
            self._pilots.forget()

    def _found(self) -> dict[str, Any]:
        """What the pilots add to the summary."""
        self._pilots.share()
        plan, pilots, found = self._plan, self._pilots, self._pilots.so_far()
        watched = max(plan["thermalisation"], len(self._tuning) + pilots.updates)
        doubts = {"frozen_charge": found.is_frozen or pilots.sees_frozen_sectors(watched)}
        facts: dict[str, Any] = {"tau_int": found.tau}
        if self.given == (None, None):
            doubts["too_slow"] = not found.is_sure
        else:
            offset = pilots.offset(plan["first"].numpy()) if "first" in plan else 0.0
            facts |= support(found, plan["thermalisation"], plan["spacing"], offset)
        return facts | {name: True for name, holds in doubts.items() if holds}

    def outlook(self) -> tuple[Finding | None, int]:
        """The estimate of the autocorrelation time, if any, and the likely length of the thermalisation."""
        found, remaining = self._pilots.outlook()
        expected = self.given.thermalisation or max(self.updates, len(self._tuning)) + remaining
        return found if self._pilots.updates else None, self._plan.get("thermalisation", expected)

    def thermalise(self) -> None:
        while not self._plan:
            self.advance()

    def draw(self) -> Tensor:
        """The next configuration of each of this rank's chains."""
        while (links := self.advance()) is None:
            pass
        return links

    def _pool(self) -> None:
        for part in self.ranks.gathered({key: float(value) for key, value in self._unpooled.items()}):
            self._totals = {key: value + part[key] for key, value in self._totals.items()}
        self._unpooled = dict.fromkeys(self._totals, 0.0)

    def summary(self) -> dict[str, Any]:
        """tau_int and spacing are in updates; the costs per sample leave out thermalisation."""
        self.thermalise()
        self._pool()
        plan, totals = self._plan, self._totals
        samples, links = self.count * max(1, self.draws), self.theory.lattice.links
        return {
            "algorithm": self._name,
            **self._algorithm.summary(),
            "acceptance": totals["accepted"] / (samples * plan["spacing"]),
            "staples_per_sample": totals["staples"] / (samples * links),
            "seconds_per_sample": totals["seconds"] / samples,
            "spacing": plan["spacing"],
            "thermalisation": plan["thermalisation"],
            "thermalisation_staples": totals["thermalising"] / (self.count * links),
            **(plan.get("found") or self._found()),
        }

    def state_dict(self, links: bool = True) -> dict[str, Any]:
        """All but the `links` is the same on every rank."""
        self._pool()
        return ({"links": self.links().cpu()} if links else {}) | {
            "rngs": self.ranks.gathered(self._rng.get_state()),
            "divisions": self._divisions,
            "updates": self.updates,
            "tuning": self._algorithm.tuning,
            "pilots": self._pilots.state_dict(),
            "plan": dict(self._plan),
            "totals": dict(self._totals),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Another number of ranks goes on with new random streams."""
        state = stored.chain_state(state, self.count, self.theory.lattice.links, self._pilots.state_dict())
        self._take(state["links"].to(self.backend.device))
        self.updates, self._plan, self._totals = state["updates"], dict(state["plan"]), dict(state["totals"])
        self._divisions = state["divisions"] + (len(state["rngs"]) != self.ranks.size)
        if self._divisions == state["divisions"]:
            self._rng.set_state(state["rngs"][self.ranks.rank])
        else:
            place = self._divisions, self.ranks.rank
            self._rng = stream_from(state["links"], *self._stream, *place, device=self.backend.device)
        self._algorithm.tuning = state["tuning"]
        self._pilots.load_state_dict(state["pilots"])

"""Markov chains side by side, which thermalise themselves and hand out decorrelated configurations."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.rejection import Rejection
from gaugediff.physics.observables import measure, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.problems import require_count
from gaugediff.registry import build

_TUNING = 50
_PILOTS = (32, 64, 128, 256, 512, 1024, 2048)
_LENGTH_IN_TAUS = 12


def build_algorithm(theory: Theory, settings: Mapping[str, Any]) -> Any:
    algorithm = build("algorithm", settings, theory=theory)
    return Rejection(theory) if theory.is_matrix_model else algorithm


def integrated_time(history: np.ndarray) -> float:
    """1/2 + sum_t rho(t) of (updates, chains), with Sokal's window of 4 tau; infinite if none fits.

    All chains share one mean, so a drift or a stuck chain counts as correlation.
    """
    centred = history - history.mean()
    variance, tau = np.mean(centred**2), 0.5
    for lag in range(1, len(history) // 2):
        tau += np.mean(centred[lag:] * centred[:-lag]) / variance if variance else 1.0
        if lag >= 4 * tau:
            return max(0.5, float(tau))
    return math.inf


class Chains:
    """`count` chains from hot starts. Different streams of one seed are independent."""

    def __init__(
        self,
        theory: Theory,
        algorithm: Mapping[str, Any],
        backend: Backend,
        seed: int,
        stream: str = "",
        count: int = 64,
    ) -> None:
        self.theory, self.backend, self.count = theory, backend, require_count("chains", count)
        self._algorithm = build_algorithm(theory, algorithm)
        self._name = "rejection" if theory.is_matrix_model else algorithm["name"]
        self._rng = generator(seed, "chains", stream, device=backend.device)
        start = backend.haar(theory.group, theory.lattice, count, self._rng).unpack()
        self._pieces = [backend.pack(piece) for piece in backend.split(start)]
        self._plan: dict[str, Any] = {}
        self._totals = {"draws": 0, "staples": 0.0, "seconds": 0.0, "accepted": 0.0}

    def _update(self) -> Tensor:
        results = [self._algorithm.update(piece, self._rng) for piece in self._pieces]
        self._pieces = [links for links, _ in results]
        return torch.cat([accepted for _, accepted in results]).float().mean()

    def _pilot(self, length: int, progress: Callable[[], object]) -> float:
        """The longest autocorrelation time of the standard observables, over `length` further updates."""
        names, rows = standard_observables(self.theory.lattice), []
        names = [name for name in names if name not in ("2x1", "3x1")]  # costly, and between the others
        for _ in range(length):
            self._update()
            rows.append(np.concatenate([list(measure(piece, names).values()) for piece in self._pieces], 1))
            progress()
        return max(integrated_time(history) for history in np.array(rows).swapaxes(0, 1))

    @torch.no_grad()
    def thermalise(self, progress: Callable[[], object] | None = None) -> None:
        """Tune, freeze, and run until the chains are much longer than their autocorrelation time."""
        if self._plan:
            return
        progress, updates, tau = progress or (lambda: None), 0, 0.5
        with count_staples() as cost:
            if not self.theory.is_matrix_model:
                for updates in range(1, _TUNING + 1):
                    self._pieces = [self._algorithm.warm_up(x, self._rng, updates - 1) for x in self._pieces]
                    progress()
                for length in _PILOTS:
                    tau, updates = self._pilot(length, progress), updates + length
                    if length >= _LENGTH_IN_TAUS * tau:
                        break
                else:
                    tau = min(tau, length / 8)
                    warnings.warn(
                        f"the chains for {self.theory} decorrelate too slowly to be sure of equilibrium "
                        f"after {updates} updates; the heat bath is usually faster",
                        stacklevel=2,
                    )
        self._plan = {
            "tau_int": tau,
            "spacing": 1 if tau < 0.6 else math.ceil(3 * tau),
            "thermalisation": updates,
            "thermalisation_staples": cost.per_sample(self.theory.lattice, self.count),
        }

    def _links(self) -> Tensor:
        return torch.cat([piece.unpack() for piece in self._pieces])

    @torch.no_grad()
    def draw(self) -> Tensor:
        """The next configuration of each chain, (count, *L, D, N, N)."""
        self.thermalise()
        start = time.perf_counter()
        with count_staples() as cost:
            accepted = torch.stack([self._update() for _ in range(self._plan["spacing"])]).mean().item()
        self._totals["draws"] += 1
        self._totals["accepted"] += accepted
        self._totals["staples"] += cost.per_sample(self.theory.lattice, self.count)
        self._totals["seconds"] += (time.perf_counter() - start) / self.count
        return self._links()

    def summary(self) -> dict[str, Any]:
        """tau_int and spacing are in updates; the costs per sample leave out thermalisation."""
        draws = max(1, self._totals["draws"])
        return {
            "algorithm": self._name,
            "step_size": self._algorithm.step_size,
            "acceptance": self._totals["accepted"] / draws,
            "staples_per_sample": self._totals["staples"] / draws,
            "seconds_per_sample": self._totals["seconds"] / draws,
            **self._plan,
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "links": self._links().cpu(),
            "rng": self._rng.get_state(),
            "step_size": self._algorithm.step_size,
            "plan": dict(self._plan),
            "totals": dict(self._totals),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._pieces = [
            self.backend.pack(piece) for piece in self.backend.split(state["links"].to(self.backend.device))
        ]
        self._rng.set_state(state["rng"])
        self._algorithm.step_size = state["step_size"]
        self._plan, self._totals = dict(state["plan"]), dict(state["totals"])

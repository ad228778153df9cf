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
from gaugediff.montecarlo.hmc import HMC, UNTESTED, require_group
from gaugediff.montecarlo.rejection import Rejection
from gaugediff.montecarlo.sectors import SectorWatch
from gaugediff.montecarlo.winding import Winding
from gaugediff.physics.observables import has_integer_charge, measure, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import build, truth

STARTS = ("hot", "cold")
_TUNING = 50
_PILOTS = (32, 64, 128, 256, 512, 1024, 2048)
_LENGTH_IN_TAUS = 12


def build_algorithm(theory: Theory, settings: Mapping[str, Any]) -> Any:
    """Every algorithm takes `winding`, and the `start` of its chains."""
    theory.require_known("Monte Carlo", "train on your own files, with data.path")
    if (start := settings.get("start", "hot")) not in STARTS:
        raise InputError(f"algorithm.start is hot or cold, not '{start}': give your own links as start=")
    own = {key: value for key, value in settings.items() if key not in ("winding", "start")}
    algorithm = build("algorithm", own, theory=theory)
    if truth("algorithm.winding", settings.get("winding", False)):
        return Winding(theory, algorithm)
    return Rejection(theory) if theory.is_matrix_model and theory.is_wilson else algorithm


def frozen_charge(theory: Theory) -> str:
    remedy = "algorithm.winding=true cures that"
    if theory.lattice.dimension == 4:
        remedy = "take a lower beta or longer updates, or start from configurations in equilibrium"
    return (
        f"the topological charge is frozen in the chains for {theory}, so its distribution is wrong and "
        f"other observables are biased: {remedy}"
    )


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


def _charge_time(history: np.ndarray) -> float:
    """`integrated_time`. If no window fits, that of a random walk with these jumps and this variance."""
    jumps = np.mean(np.diff(history, axis=0) ** 2)
    tau = integrated_time(history) if jumps else math.inf
    return tau if tau < math.inf or not jumps else max(2 * history.var() / jumps, len(history) / 8)


class Chains:
    """`count` chains, by default from hot starts. Different streams of one seed are independent.

    They take the configurations of `start` in turn, or the last ones if there are more of those.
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
    ) -> None:
        self.theory, self.backend, self.count = theory, backend, require_count("chains", count)
        self._algorithm = build_algorithm(theory, algorithm)
        inner = self._algorithm.inner if isinstance(self._algorithm, Winding) else self._algorithm
        self._hmc = inner if isinstance(inner, HMC) else None
        self._name = "rejection" if isinstance(self._algorithm, Rejection) else algorithm["name"]
        self._rng = generator(seed, "chains", stream, device=backend.device)
        if start is None:
            unit = backend.unit(theory.group, theory.lattice, count)
            self._start_from((unit if algorithm.get("start") == "cold" else unit.haar(self._rng)).unpack())
        else:
            self._go_on_from(start)
        # An untested trajectory would spoil configurations that are already right.
        self._first_update = 0 if start is None else UNTESTED
        self._plan: dict[str, Any] = {}
        self._totals = {"draws": 0, "staples": 0.0, "seconds": 0.0, "accepted": 0.0}

    def _start_from(self, links: Tensor) -> None:
        self._pieces = [self.backend.pack(piece, self.theory.group) for piece in self.backend.split(links)]

    def _go_on_from(self, start: Tensor) -> None:
        self.theory.require_fit(start)
        last = start.detach()[-self.count :]
        self._start_from(last[torch.arange(self.count) % len(last)])
        for piece in self._pieces:
            require_group(piece)

    def _update(self) -> Tensor:
        results = [self._algorithm.update(piece, self._rng) for piece in self._pieces]
        self._pieces = [links for links, _ in results]
        return torch.cat([accepted for _, accepted in results]).float().mean()

    def _pilot(self, length: int, watch: SectorWatch, progress: Callable[[], object]) -> tuple[float, float]:
        """Over `length` further updates, the longest autocorrelation time of the loops, and the charge's."""
        theory, rows = self.theory, []
        names = standard_observables(theory.lattice)
        names = [name for name in names if name not in ("2x1", "3x1")]  # costly, and between the others
        names += ["topological_charge"] * (watched := has_integer_charge(theory.group, theory.lattice))
        watch.follow(self._pieces[0], 0, length)
        for update in range(1, length + 1):
            self._update()
            watch.follow(self._pieces[0], update, length)
            rows.append(np.concatenate([list(measure(piece, names).values()) for piece in self._pieces], 1))
            progress()
        histories = list(np.array(rows).swapaxes(0, 1))
        charge = _charge_time(histories.pop()) if watched else 0.5
        return max(map(integrated_time, histories)), charge

    def _run_pilots(self, watch: SectorWatch, progress: Callable[[], object]) -> tuple[float, int, bool]:
        """The autocorrelation time, the number of updates, and whether the charge is too slow to wait for."""
        updates = 0
        for length in _PILOTS:
            (tau, charge), updates = self._pilot(length, watch, progress), updates + length
            patient = length * self.count < _PILOTS[-1] or charge < _PILOTS[-1] / _LENGTH_IN_TAUS
            if length >= _LENGTH_IN_TAUS * max(tau, charge):
                return max(tau, charge), updates, False
            if length >= _LENGTH_IN_TAUS * tau and (not patient or length == _PILOTS[-1]):
                return tau, updates, True
        warnings.warn(
            f"the chains for {self.theory} decorrelate too slowly to be sure of equilibrium "
            f"after {updates} updates" + "; the heat bath is usually faster" * (self.theory.fermions is None),
            stacklevel=3,
        )
        return min(tau, length / 8), updates, length < _LENGTH_IN_TAUS * charge

    @torch.no_grad()
    def thermalise(self, progress: Callable[[], object] | None = None) -> None:
        """Tune, freeze, and run until the chains are much longer than their autocorrelation time."""
        if self._plan:
            return
        progress, updates, tau, frozen = progress or (lambda: None), 0, 0.5, False
        with count_staples() as cost:
            if not isinstance(self._algorithm, Rejection):
                for index in range(self._first_update, _TUNING):
                    self._pieces = [self._algorithm.warm_up(x, self._rng, index) for x in self._pieces]
                    progress()
                watch = SectorWatch(self.theory, self.backend, self.count)
                tau, piloted, frozen = self._run_pilots(watch, progress)
                updates = piloted + _TUNING - self._first_update
                frozen = frozen or watch.is_frozen(piloted / updates)
        if frozen:
            warnings.warn(frozen_charge(self.theory), stacklevel=2)
        self._plan = {
            "tau_int": tau,
            "spacing": 1 if tau < 0.6 else math.ceil(3 * tau),
            "thermalisation": updates,
            "thermalisation_staples": cost.per_sample(self.theory.lattice, self.count),
        } | ({"frozen_charge": True} if frozen else {})
        if self._hmc and self._hmc.splitting.ratio:
            self._plan["hasenbusch"] = self._hmc.splitting.ratio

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
            **(self._hmc.tuning if self._hmc else {}),
            "plan": dict(self._plan),
            "totals": dict(self._totals),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._start_from(state["links"].to(self.backend.device))
        self._rng.set_state(state["rng"])
        self._algorithm.step_size = state["step_size"]
        if self._hmc:
            self._hmc.tuning = state
        self._plan, self._totals = dict(state["plan"]), dict(state["totals"])

"""Everything that a report is made from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gaugediff.analysis.errors import Array, Series
from gaugediff.analysis.finish.convergence import Convergence
from gaugediff.analysis.measurements import Measurements
from gaugediff.analysis.verdict import Verdict, judge
from gaugediff.montecarlo.evolution import Evolution
from gaugediff.montecarlo.relaxation import Relaxation
from gaugediff.networks.method import PLAIN_METHOD, Method
from gaugediff.physics.theory import Theory

_ALGORITHMS = {"hmc": "HMC", "heatbath": "heat-bath"}


@dataclass(frozen=True)
class Cost:
    """The cost of one sample, in whole-lattice staple sums and in seconds. NaN is unknown."""

    staples: float
    seconds: float


@dataclass(frozen=True)
class Trace:
    """Observables along diffusion time: `times` (T,), and `values[name]` (T, configurations)."""

    times: Array
    values: Mapping[str, Array]


@dataclass(frozen=True)
class Lag:
    """Both processes at the sampler's own times, and the nats that the score gains."""

    forward: Trace
    reverse: Trace
    gains: Trace


@dataclass(frozen=True)
class Finish:
    """The samples after exact Monte Carlo updates. `cost` is that of the updates alone."""

    samples: Series
    trajectories: int
    acceptance: float
    cost: Cost
    algorithm: str = "hmc"
    convergence: Convergence | None = None
    """What an automatic one saw, at the further cost of `watching`."""
    watching: Cost | None = None
    rivals: Mapping[str, Evolution] = field(default_factory=dict)
    """The same finish from a cold and from a hot start."""

    @property
    def name(self) -> str:
        return f"{_ALGORITHMS.get(self.algorithm, self.algorithm)} finish"

    @property
    def length(self) -> str:
        one, many = ("trajectory", "trajectories") if self.algorithm == "hmc" else ("update", "updates")
        kind = _ALGORITHMS.get(self.algorithm, self.algorithm)
        return f"{self.trajectories} {kind} {one if self.trajectories == 1 else many}"


@dataclass(frozen=True)
class Run:
    """Raw samples, and whatever else is known. A report leaves out the parts that are missing."""

    theory: Theory
    samples: Series
    cost: Cost
    config: Mapping[str, Any] = field(default_factory=dict)
    finished: Finish | None = None
    reference: Series | None = None
    """Held-out Monte Carlo."""
    monte_carlo: Mapping[str, Any] | None = None
    """`Chains.summary()` of the reference."""
    forward: Trace | None = None
    reverse: Trace | None = None
    lag: Lag | None = None
    relaxation: Relaxation | None = None
    """HMC from a hot start."""
    stages: Mapping[str, Verdict] = field(default_factory=dict)
    """For a sampler in stages: what each one makes from true input, against what it should make."""
    loss: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    """Label -> (training steps, losses)."""
    nats: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    """Such as `val/loss` -> (training steps, values). They are in nats, except those of a user's loss."""
    loss_by_time: tuple[Array, Array] | None = None
    """(diffusion times, losses) at the end of training."""
    eigenangles: Mapping[str, Array] = field(default_factory=dict)
    """Label -> eigenangles of a matrix model, in any shape."""
    measurements: Mapping[str, Measurements] = field(default_factory=dict)
    """Label -> `measure_source(...)`, shown side by side."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Further plain values for the report, such as the number of parameters or the training time."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """Versions, command and git commit."""
    method: Method = PLAIN_METHOD

    @property
    def algorithm(self) -> str:
        """The Monte Carlo algorithm's name in prose."""
        name = (self.monte_carlo or {}).get("algorithm", "hmc")
        return {"hmc": "HMC", "heatbath": "Heat bath", "rejection": "Rejection sampling"}.get(name, name)

    @property
    def reference_name(self) -> str:
        return "Monte Carlo" if self.theory.is_known else "held-out files"

    @property
    def is_frozen(self) -> bool:
        return bool((self.monte_carlo or {}).get("frozen_charge"))

    @property
    def is_learning(self) -> bool | None:
        """Whether the validation loss fell in the second half of the training, if the curve can tell.

        The end alone says nothing, since the learning rate falls to zero there.
        """
        for name in ("val/own_loss", "val/loss"):
            steps, losses = self.nats.get(name, (np.empty(0), np.empty(0)))
            if len(steps) >= 4 and np.isfinite(losses).all():
                halfway = losses[steps <= max(steps[-1] / 2, steps[0])].min()
                negligible = max(0.01 * (losses[0] - losses.min()), 0.001 * abs(halfway))
                return bool(halfway - losses.min() > negligible)
        return None

    @cached_property
    def verdict(self) -> Verdict:
        tuned_on = self.config.get("sampler", {}).get("tuned_on", ())
        known = {"method": self.method, "learning": self.is_learning, "tuned_on": tuned_on}
        return judge(self.theory, self.samples, self.reference, **known)

    @cached_property
    def _compared_finish(self) -> Verdict | None:
        if self.finished is None:
            return None
        return judge(self.theory, self.finished.samples, self.reference, finished=True)

    @property
    def is_judged_by_finish(self) -> bool:
        """Whether an automatic finish gives the verdict, as nothing else tells the size of a bias."""
        if not (self.finished and self.finished.convergence and (compared := self._compared_finish)):
            return False
        return compared.status != "untrusted" and all(
            math.isnan(x.bias) for x in compared.observables.values()
        )

    @cached_property
    def finished_verdict(self) -> Verdict | None:
        compared, seen = self._compared_finish, self.finished and self.finished.convergence
        if not (compared and seen and self.is_judged_by_finish):
            return compared
        worst = float(np.fmax(seen.bound, compared.worst_bias))
        if compared.status == "biased":
            return replace(compared, sentence=f"{compared.sentence} {seen.sentence}", worst_bias=worst)
        return replace(compared, status=seen.status, sentence=seen.sentence, worst_bias=worst)

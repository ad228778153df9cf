"""A verdict's status and its words: the size of the bias, whether it is significant, and what to do next."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from scipy.special import stdtrit

from gaugediff.analysis.breaking import FALSE_PATTERNS, Breaking, Pattern
from gaugediff.analysis.errors import TRUSTED_SAMPLES, Series, quotient
from gaugediff.analysis.tables import listed, plus_minus
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.networks.method import Method
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError

if TYPE_CHECKING:
    from gaugediff.analysis.verdict import Comparison, Identity, Weights

FALSE_ALARMS = 0.01
"""How often, at most, a perfect sampler is meant to be called biased."""

FEWEST_SAMPLES = 16
_SMALL = 0.3  # in sigma, for a mean or a spread: beyond it the model should be mended, and not corrected

Status = Literal["consistent", "biased", "untrusted", "unjudged"]


class Conclusion(NamedTuple):
    status: Status
    finding: str
    next_step: str


NOT_FINITE = Conclusion(
    "untrusted",
    "The estimates cannot be trusted: some samples or weights are not finite.",
    "Give the sampler more steps, or train with a lower learning_rate.",
)


def faulty_observables(names: list[str]) -> Conclusion:
    return Conclusion(
        "untrusted",
        f"The estimates cannot be trusted: the samples are finite, but {listed(names)} gave NaN or infinity.",
        "Mend such an observable, or leave it out.",
    )


class _Test(NamedTuple):
    z: float
    failure: str
    mean_of: str | None = None
    size: float = 0.0
    """Of the deviation, in sigma."""


@dataclass(frozen=True)
class Evidence:
    """What a conclusion is drawn from. `size` is the effective one of the samples or a smaller reference."""

    theory: Theory
    samples: Series
    rows: Mapping[str, "Comparison"]
    weights: "Weights | None"
    identity: "Identity | None"
    symmetries: Breaking | None
    size: float
    finished: bool
    method: Method
    learning: bool | None

    def conclusion(self) -> Conclusion:
        count = len(self.samples)
        if not self.samples.trusted:
            return Conclusion(
                "untrusted",
                f"The estimates cannot be trusted: only an effective {self.samples.effective_size:.1f} of "
                f"{count} samples carry the weight.",
                f"Take more steps or samples to reach {TRUSTED_SAMPLES}.",
            )
        unknown = all(row.target.source is None for row in self.rows.values())
        nothing = "Not judged: there is no exact value and no reference ensemble to compare with."
        if unknown and self.identity is None:
            return Conclusion("unjudged", nothing, self._get_reference())
        direct = [test for test in self._tests() if not math.isnan(test.z)]
        tests = list(direct)
        if self.identity is not None and not math.isnan(self.identity.z):
            tests.append(_Test(abs(self.identity.z), "they fail the Schwinger-Dyson identity"))
        patterns = self.symmetries.patterns if self.symmetries else []
        if self.size < FEWEST_SAMPLES or not tests:
            if patterns:
                return self._asymmetric(patterns[0], [])
            too_few = f"Not judged: that takes {FEWEST_SAMPLES} varying samples and references or more."
            return Conclusion("unjudged", too_few, self._take_more("Take"))
        # Student's t, with the false alarms shared among the tests.
        alarms = FALSE_ALARMS - FALSE_PATTERNS * bool(self.symmetries)
        bound = stdtrit(self.size - 1, 1 - alarms / (2 * len(tests)))
        # An observable says more than the identity does.
        failed = [t for t in direct if t.z > bound] or [t for t in tests if t.z > bound]
        if patterns:
            return self._asymmetric(patterns[0], failed)
        if failed:
            return self._biased(failed)
        if unknown:
            holds = "The Schwinger-Dyson identity holds, which is necessary and not sufficient."
            return Conclusion("unjudged", f"{nothing} {holds}", self._get_reference())
        return self._consistent(max(test.z for test in tests))

    @property
    def _sized(self) -> dict[str, "Comparison"]:
        return {name: row for name, row in self.rows.items() if not math.isnan(row.bias)}

    @property
    def _worst(self) -> str | None:
        return max(self._sized, key=lambda name: abs(self.rows[name].bias), default=None)

    def _tests(self) -> list[_Test]:
        tests = []
        for name, row in self.rows.items():
            amount = "" if math.isnan(row.bias) else f"{abs(row.bias):.2f} sigma "
            tests.append(_Test(abs(row.z), f"{name} is {amount}too {_side(row)}", name, abs(row.bias)))
            if self.weights is None:  # weighted spreads hang on the rarest weights, with errors too small
                failure = f"the spread of {name} is {row.spread_ratio:.2f} of the true one"
                tests.append(_Test(abs(row.spread_z), failure, size=abs(row.spread_ratio - 1)))
        if self.weights is not None:
            miss = self.weights.log_z - self.weights.log_z_exact
            z = abs(quotient(miss, self.weights.log_z_error))
            tests.append(_Test(z, f"log Z is off by {miss:+.3g}", size=math.inf))
        return tests

    def _lead(self, directed: bool = False) -> str:
        if (name := self._worst) is None:
            return "The size of the bias is unknown without a reference."
        row = self.rows[name]
        where = f": {name} is too {_side(row)}" if directed else f", in {name}"
        return f"The worst bias is {plus_minus(abs(row.bias), row.bias_error)} sigma{where}."

    def _biased(self, failed: list[_Test]) -> Conclusion:
        worst, count = self._worst, len(self.samples)
        small = worst is not None and abs(self.rows[worst].bias) <= _SMALL
        small = small and all(test.size <= _SMALL for test in failed)
        # The lead's own observable is the best witness, unless a spread or log Z is far worse.
        test = max(failed, key=lambda test: (test.size > _SMALL, test.mean_of == worst is not None, test.z))
        significance = f" ({test.z:.1f} standard errors)" if math.isfinite(test.z) else ""
        if test.mean_of == worst is not None:
            finding = f"{self._lead(True)} {count} samples resolve that {'small ' * small}bias{significance}."
        else:
            finding = f"{self._lead()} {count} samples show a bias: {test.failure}{significance}."
        return Conclusion("biased", finding, self._mend(small))

    def _asymmetric(self, pattern: Pattern, failed: list[_Test]) -> Conclusion:
        """The larger of the pattern and the observables' bias leads."""
        size, worst = plus_minus(pattern.size, pattern.error), self._worst
        significance = f" ({pattern.z:.1f} standard errors)" if math.isfinite(pattern.z) else ""
        broken = f"break the {pattern.symmetry} symmetry{significance}"
        if failed and worst is not None and abs(self.rows[worst].bias) > pattern.size:
            _, finding, next_step = self._biased(failed)
            return Conclusion(
                "biased", f"{finding} They also {broken}: {pattern.finding}, by {size} sigma.", next_step
            )
        finding = (
            f"The worst bias is {size} sigma: {pattern.finding}. So {len(self.samples)} samples {broken}."
        )
        if worst is not None:
            row = self.rows[worst]
            finding += (
                f" The observables' worst is {plus_minus(abs(row.bias), row.bias_error)} sigma, in {worst}."
            )
        return Conclusion("biased", finding, self._restore())

    def _restore(self) -> str:
        """A longer training does not mend what a network or a sampler does by design."""
        if self.finished or self.samples.chains is not None:
            return self._mend(small=False)
        return self.method.asymmetry_advice or (
            "Check the network with gaugediff.equivariance, and the sampler for a preferred place or axis."
        )

    def _consistent(self, z: float) -> Conclusion:
        bounds = [abs(row.bias) + 2 * row.bias_error for row in self._sized.values()]
        bounds = [bound for bound in bounds if not math.isnan(bound)]
        limit = f" A bias of up to {max(bounds):.2f} sigma is not ruled out." if bounds else ""
        return Conclusion(
            "consistent",
            f"{self._lead()} No significant bias: the largest deviation is {z:.1f} standard errors.{limit}",
            self._take_more("For a tighter bound, take") if bounds else self._get_reference(),
        )

    def _mend(self, small: bool) -> str:
        if self.finished:
            return "Run more Monte Carlo updates, with a larger finish."
        if self.samples.chains is not None:
            return "Run the chains for longer, and leave out their beginning."
        if self.weights is not None:
            return "The weights may have a long tail: give the sampler more steps, or take more samples."
        if not (small and self.theory.is_known):
            return self._improve()
        with suppress(InputError):
            self.theory.require_value("sampler=exact")
            if self.method.reaches_noise:
                return "If that matters, sampler=exact removes it with weights, at a higher cost."
        if not self.method.reaches_noise and fastest_algorithm(self.theory)["name"] == "heatbath":
            return "If that matters, finish=2 finish_with=heatbath shrinks it."
        return "If that matters, finish=20 shrinks it with HMC."

    def _improve(self) -> str:
        opening = "To shrink the bias, give the sampler more steps"
        if self.learning is None:
            return f"{opening}, or train for longer if the validation loss is still falling."
        if self.learning:
            return f"{opening}, or train for longer."
        return f"{opening}, or take a larger network or more data: the validation loss has stopped falling."

    def _take_more(self, opening: str) -> str:
        limited = any(row.target.error > 0 for row in self.rows.values())
        return f"{opening} more samples{' and a larger reference' * limited}."

    def _get_reference(self) -> str:
        made = ", or make one with test=1024" * self.theory.is_known
        return f"Give independent configurations as the reference{made}."


def _side(row: "Comparison") -> str:
    return "high" if row.z > 0 else "low"

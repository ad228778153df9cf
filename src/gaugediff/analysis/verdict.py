"""How far samples are from the truth, in numbers and in words."""

import html
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gaugediff.analysis.breaking import Breaking, breaking
from gaugediff.analysis.conclusion import FEWEST_SAMPLES, NOT_FINITE, Evidence, Status, faulty_observables
from gaugediff.analysis.errors import Series, estimate, estimate_spread, estimate_values, quotient
from gaugediff.analysis.pion import with_pion_mass
from gaugediff.analysis.tables import MISSING, html_table, listed, number, plain, text_table, with_error
from gaugediff.diffusion.weights import effective_fraction, log_partition
from gaugediff.networks.method import PLAIN_METHOD, Method
from gaugediff.physics.exact import exact_log_partition, exact_mean, exact_spread
from gaugediff.physics.observables import CHARGES, has_integer_charge
from gaugediff.physics.theory import Theory


@dataclass(frozen=True)
class Target:
    """What an observable should be. Exact numbers have no error, and unknown ones are NaN."""

    mean: float = math.nan
    error: float = math.nan
    spread: float = math.nan
    spread_error: float = math.nan
    source: str | None = None


def _is_integer(theory: Theory, name: str) -> bool:
    return name in CHARGES and has_integer_charge(theory.group, theory.lattice)


def _can_tell(theory: Theory, name: str, reference: Series) -> bool:
    """Chains stuck in their sectors have wrong spreads too, and serve only where nothing is exact."""
    frozen = has_integer_charge(theory.group, theory.lattice) and reference.has_frozen_charge
    spoiled = frozen and (name in CHARGES or exact_mean(theory, name) is not None)
    return name in reference.values and reference.trusted and not spoiled


def target(theory: Theory, name: str, reference: Series | None) -> Target:
    """Exact values where they exist, and those of the reference ensemble elsewhere."""
    found: dict[str, Any] = {}
    if reference is not None and _can_tell(theory, name, reference):
        mean, spread = estimate(reference, name), estimate_spread(reference, name)
        found = {"mean": mean.mean, "error": mean.error}
        widening = math.sqrt(reference.volume)
        found |= {"spread": spread.mean * widening, "spread_error": spread.error * widening}
        found |= {"source": "Monte Carlo" if theory.is_known else "files"}
    if (exact := exact_mean(theory, name)) is not None:
        found |= {"mean": exact, "error": 0.0, "source": "exact"}
    if (exact := exact_spread(theory, name)) is not None:
        found |= {"spread": exact, "spread_error": 0.0}
    return Target(**found)


@dataclass(frozen=True)
class Comparison:
    """One observable: `bias` is in units of the target's spread (sigma), `z` in standard errors."""

    mean: float
    error: float
    spread: float
    target: Target
    bias: float
    bias_error: float
    z: float
    spread_ratio: float
    spread_ratio_error: float
    spread_z: float


@dataclass(frozen=True)
class Weights:
    """What the importance weights say."""

    effective_samples: float
    effective_fraction: float
    effective_fraction_error: float
    log_z: float
    log_z_error: float
    log_z_exact: float

    def __str__(self) -> str:
        share = with_error(100 * self.effective_fraction, 100 * self.effective_fraction_error)
        exact = "" if math.isnan(self.log_z_exact) else f"; the exact value is {self.log_z_exact:.4f}"
        log_z = with_error(self.log_z, self.log_z_error)
        return f"Effective sample size {number(self.effective_samples)}, or {share}%. log Z = {log_z}{exact}."


@dataclass(frozen=True)
class Identity:
    """The mean of `Theory.schwinger_dyson`, which must be 0 and needs no reference."""

    mean: float
    error: float
    z: float

    def __str__(self) -> str:
        return (
            f"The Schwinger-Dyson identity gives {with_error(self.mean, self.error)} for 0 "
            f"(z = {number(self.z, '+.1f')}). That check is necessary and not sufficient."
        )


@dataclass(frozen=True, repr=False)
class Verdict:
    """How far samples are from the truth. It prints as a table and a sentence."""

    status: Status
    """One of consistent, biased, untrusted and unjudged."""
    sentence: str
    """The finding in words."""
    worst_bias: float
    """The largest |bias| or significant pattern, in sigma. Infinite if not finite, NaN without a target."""
    samples: int
    """How many were judged."""
    observables: dict[str, Comparison]
    """By name, each with `mean`, `error`, `target.mean`, `bias`, `z` and `spread_ratio`."""
    weights: Weights | None
    """For weighted samples: `effective_fraction`, `log_z` and their errors."""
    schwinger_dyson: Identity | None = None
    """`mean`, `error` and `z` of a number whose true mean is 0."""
    symmetries: Breaking | None = None
    """How many patterns were `tested`, and the significant `patterns`, each with its `finding` and `size`."""
    tuned_on: tuple[str, ...] = ()
    """The observables that the sampler was tuned on."""

    def __repr__(self) -> str:
        return f"{self.table()}\n{self.sentence}"

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes())
        return f"<p><b>{html.escape(self.sentence)}</b></p>{html_table(self.rows())}{notes}"

    def metrics(self, prefix: str) -> dict[str, float]:
        """The main numbers under the names that loggers get."""
        found = {f"{prefix}/worst_bias": self.worst_bias}
        for name, row in self.observables.items():
            values = {"mean": row.mean, "reference": row.target.mean, "bias": row.bias}
            found |= {f"{prefix}/{name}/{key}": float(value) for key, value in values.items()}
        return found

    def to_dict(self) -> dict[str, Any]:
        """Everything, in the types of JSON."""
        return plain(asdict(self))

    def rows(self) -> list[list[str]]:
        """The table as text cells, headings first."""
        return [["observable", "samples", "reference", "from", "bias / sigma", "z", "spread ratio"]] + [
            [
                name,
                with_error(row.mean, row.error),
                with_error(row.target.mean, row.target.error),
                row.target.source or MISSING,
                with_error(row.bias, row.bias_error),
                number(row.z, "+.1f"),
                with_error(row.spread_ratio, row.spread_ratio_error),
            ]
            for name, row in self.observables.items()
        ]

    def notes(self) -> list[str]:
        tuned = self.tuned_on and (
            f"The sampler was tuned on {listed(self.tuned_on, 12)} of the training data, "
            "so only other observables test it."
        )
        return [str(part) for part in (self.weights, self.schwinger_dyson, self.symmetries, tuned) if part]

    def table(self) -> str:
        """The table and the notes below it, without the sentence."""
        return "\n".join([text_table(self.rows()), *self.notes()])


def judge(
    theory: Theory,
    samples: Series,
    reference: Series | None = None,
    finished: bool = False,
    method: Method = PLAIN_METHOD,
    learning: bool | None = None,
    tuned_on: Sequence[str] = (),
) -> Verdict:
    """Compare every observable of `samples` with its exact value, or else with `reference`.

    Samples that are `finished` with Monte Carlo get other advice than raw ones, and so do those of another
    `method`, or of a model that is known to be no longer `learning`.
    """
    samples = with_pion_mass(samples, theory.lattice)
    reference = reference and with_pion_mass(reference, theory.lattice)
    rows = {
        name: _compare(samples, name, target(theory, name, reference), _is_integer(theory, name))
        for name in samples.values
    }
    if lost := [name for name, row in rows.items() if math.isnan(row.mean)]:
        # The first observable, the plaquette, sees every link and weight.
        cause = NOT_FINITE if next(iter(rows)) in lost else faulty_observables(lost)
        sentence = f"{cause.finding} {cause.next_step}"
        return Verdict("untrusted", sentence, math.inf, len(samples), rows, None)
    weights = _weigh(theory, samples)
    worst = max((abs(row.bias) for row in rows.values() if not math.isnan(row.bias)), default=math.nan)
    sizes = [samples.effective_size]
    if reference is not None and any(row.target.spread_error > 0 for row in rows.values()):
        sizes.append(reference.effective_size)
    identity = None
    if samples.identity is not None:
        found = estimate_values(samples, samples.identity)
        identity = Identity(found.mean, found.error, quotient(found.mean, found.error))
    if (broken := _breaking(theory, samples, reference)) is not None and broken.patterns:
        worst = float(np.fmax(worst, broken.patterns[0].size))
    evidence = Evidence(
        theory, samples, rows, weights, identity, broken, min(sizes), finished, method, learning
    )
    status, finding, next_step = evidence.conclusion()
    if any(_is_integer(theory, name) and row.target.source is None for name, row in rows.items()):
        finding += " The topological charge is not judged: that takes a reference which is not frozen."
    sentence = f"{finding} {next_step}"
    return Verdict(status, sentence, worst, len(samples), rows, weights, identity, broken, tuple(tuned_on))


def _breaking(theory: Theory, samples: Series, reference: Series | None) -> Breaking | None:
    compared = [samples] if theory.is_known else [samples, reference]
    if not all(x is not None and x.trusted and x.effective_size >= FEWEST_SAMPLES for x in compared):
        return None
    return breaking(samples, None if theory.is_known else reference)


def _compare(samples: Series, name: str, goal: Target, integer: bool) -> Comparison:
    mean, spread = estimate(samples, name), estimate_spread(samples, name)
    frozen = mean.caveat == "frozen"
    sigma = goal.spread if goal.spread > 0 else math.nan
    error = math.hypot(0.0 if frozen else mean.error, goal.error)
    if integer:  # a rare sector may be missing from the samples, and with it from their error
        error = float(np.fmax(error, sigma / math.sqrt(samples.effective_size)))
    ratio = 0.0 * sigma if frozen else spread.mean / sigma
    # The logarithm of a spread is much closer to Gaussian than the spread is.
    log_error = math.hypot(quotient(spread.error, spread.mean), goal.spread_error / sigma)
    tailed = integer or name == "condensate" or name.startswith("pion_")  # rare values make their spread
    return Comparison(
        mean.mean,
        mean.error,
        mean.spread,
        goal,
        bias=(mean.mean - goal.mean) / sigma,
        bias_error=error / sigma,
        z=quotient(mean.mean - goal.mean, error),
        spread_ratio=ratio,
        spread_ratio_error=ratio * log_error,
        spread_z=math.nan if tailed else -math.inf if ratio == 0 else quotient(math.log(ratio), log_error),
    )


def _weigh(theory: Theory, samples: Series) -> Weights | None:
    if samples.log_weights is None:
        return None
    exact = exact_log_partition(theory)
    return Weights(
        samples.effective_size,
        *effective_fraction(samples.log_weights),
        *log_partition(samples.log_weights),
        math.nan if exact is None else exact,
    )

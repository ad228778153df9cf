"""Which run is the best of its theory, and how sure that is. Runs of different theories never compete."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from gaugediff.analysis.differences import Differences
from gaugediff.analysis.results import Result
from gaugediff.analysis.tables import listed, number, plus_minus


@dataclass(frozen=True)
class Contest:
    """The runs of one theory, the best first."""

    theory: str
    results: list[Result]
    differences: Differences

    @property
    def winner(self) -> Result | None:
        """A run without a rival wins nothing."""
        best = self.results[0]
        return best if len(self.results) > 1 and best.objective is not None else None

    @property
    def swept(self) -> list[str]:
        return self.differences.among(self.results, self.differences.swept)

    def finding(self) -> str:
        """Which run won, and with what."""
        best = self.results[0]
        if best.objective is None:
            return "No run has an objective: their biases or costs are unknown, or cannot be trusted."
        staples, bias, error = (best.numbers[key] for key in ("staples", "worst_bias", "worst_bias_error"))
        standing = f"has the lowest objective, {best.objective:.3g}" if self.winner else "is the only one"
        raw = "" if best.numbers["finished_worst_bias"] is None else " before the finish"
        size = "unknown" if bias is None else f"{plus_minus(bias, error or math.nan)} sigma, in {best.worst}"
        cost = number(staples, ".0f", "an unknown number of")
        return (
            f"Run {self._described(best)} {standing}. "
            f"Its worst bias{raw} is {size}, for {cost} staple sums a sample."
        )

    def remarks(self) -> list[str]:
        """What a reader should know before relying on the finding."""
        remarks = [self._close(), self._validation(), self._further()]
        if len({result.observables for result in self.results if result.objective is not None}) > 1:
            remarks.append("The runs are not all judged on the same observables.")
        return [remark for remark in remarks if remark]

    def _described(self, result: Result) -> str:
        settings = ", ".join(self.differences.stated(result, self.swept))
        return f"{result.name} ({settings})" if settings else result.name

    def _close(self) -> str:
        best, *others = self.results
        close = [
            result.name
            for result in others
            if result.objective is not None
            and best.objective is not None
            and result.objective - best.objective
            < 2 * math.hypot(result.objective_error, best.objective_error)
        ]
        if not close:
            return ""
        runs = f"Runs {listed(close)} are" if close[1:] else f"Run {close[0]} is"
        return f"{runs} within two standard errors of it: more samples would be needed to tell."

    def _validation(self) -> str:
        losses = {r: loss for r in self.results if (loss := r.numbers["val_loss"]) is not None}
        if len(losses) < 2:
            return ""
        among = "" if len(losses) == len(self.results) else " of those that have one"
        return f"Run {min(losses, key=losses.__getitem__).name} has the lowest val/loss{among}."

    def _further(self) -> str:
        """The settings of a part, such as a network's width, go without saying when the part differs."""
        keys = self.differences.among(self.results, self.differences.further)
        keys = [key for key in keys if "." not in key or key.partition(".")[0] not in self.swept + keys]
        return f"The runs also differ in {listed(keys)}." if keys else ""


def contests(results: Sequence[Result], differences: Differences) -> list[Contest]:
    """One for each theory, in the order of their lattices and couplings."""

    def naturally(theory: str) -> list[str | float]:
        pieces = re.split(r"(\d+(?:\.\d+)?)", theory)
        return [float(piece) if place % 2 else piece for place, piece in enumerate(pieces)]

    return [
        Contest(theory, [result for result in results if result.theory == theory], differences)
        for theory in sorted({result.theory for result in results}, key=naturally)
    ]

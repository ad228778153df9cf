"""What two looks at the same configurations, after n and 2n updates, say about the bias that is left.

In equilibrium the difference of the looks has the mean 0, and given their starts the chains are independent.
A mode that keeps the share rho of a deviation over n updates drifts by 1 - rho times its bias. So a small
drift means a small bias only if the chains have also forgotten the earlier look.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gaugediff.analysis.errors import Array

ENOUGH = 24
"""The degrees of freedom with which a correlation can be shown to be small."""
_MOST_MEMORY = 0.7
_NEGLIGIBLE = 0.1  # any more memory may be that of a part of the observable that is nearly frozen
_COLLAPSE = 3.0  # in equilibrium, changes have at most twice the spread of the values
_TELLING = 8  # configurations, whose means can show a memory by themselves
_UNMOVED = 0.75  # of the configurations


def deviations(values: Array, given: Array | None = None) -> tuple[Array, int]:
    """Numbers with the mean 0 and the variance of one configuration, and their degrees of freedom.

    `values` is (B, 1 + waves). Whatever the columns of `given` explain of the first column is taken out.
    """
    explaining = np.column_stack([np.ones(len(values)), *([] if given is None else [given])])
    shifted = values[:, 0] - values[0, 0]  # so that a constant leaves no rounding errors
    fit, _, rank, _ = np.linalg.lstsq(explaining, shifted, rcond=None)
    return np.concatenate([shifted - explaining @ fit, values[:, 1:].ravel()]), values.size - int(rank)


def spread(values: Array) -> float:
    """Over configurations. Waves fluctuate a little less than the mean, so they may only raise it."""
    if values.size < 2 or not np.isfinite(values).all():
        return math.nan
    pooled, freedom = deviations(values)
    return math.sqrt(max(pooled @ pooled / freedom, values[:, 0].var(ddof=1) if len(values) > 1 else 0.0))


@dataclass(frozen=True)
class Memory:
    """The share `rho` of a deviation that is left at the later look. It is NaN if that cannot be told."""

    rho: float
    error: float
    freedom: int
    is_unmoved: bool

    @classmethod
    def of(cls, earlier: Array, later: Array, given: Array | None = None) -> "Memory":
        """The slope of a regression. Unlike a correlation it is right while the spread is still growing."""
        unmoved = bool(np.mean(earlier[:, 0] == later[:, 0]) >= _UNMOVED)
        if not np.isfinite(earlier + later).all():
            return cls(math.nan, math.nan, 0, False)
        has_both = earlier.shape[1] > 1 and len(earlier) >= _TELLING
        if has_both and (alone := cls.of(earlier[:, :1], later[:, :1], given)).is_seen:
            return alone  # a conserved quantity slows the mean, and not the waves
        (x, freedom), (y, _) = deviations(earlier, given), deviations(later, given)
        if freedom < 3 or not (x.any() and y.any()):
            return cls(math.nan, math.nan, freedom, unmoved)
        rho = float(x @ y / (x @ x))
        carrying = min(freedom - 1, float(3 * (x @ x) ** 2 / np.sum(x**4)))  # fewer if there are outliers
        return cls(rho, math.sqrt(np.sum((y - rho * x) ** 2) / (x @ x) / carrying), freedom, unmoved)

    @property
    def _widening(self) -> float:
        """Of an error that is itself estimated from few values."""
        return float(stdtrit(max(1, self.freedom - 1), 0.99865)) / 3

    @property
    def at_most(self) -> float:
        return abs(self.rho) + 2 * self._widening * self.error

    @property
    def is_seen(self) -> bool:
        return self.rho > max(_NEGLIGIBLE, 2.5 * self._widening * self.error)

    @property
    def is_fading(self) -> bool:
        return self.freedom >= ENOUGH / 2 and self.at_most <= _MOST_MEMORY

    @property
    def is_gone(self) -> bool:
        return self.is_fading and not self.is_seen


@dataclass(frozen=True)
class Drift:
    """The change of the mean between the looks, in the observable's own units."""

    change: float
    error: float
    margin: float
    """The change that chance alone may bring."""
    is_narrowing: bool
    """Whether the spread collapsed, as when a few configurations lose a defect. Their mean hides that."""

    @classmethod
    def of(cls, earlier: Array, later: Array, chance: float) -> "Drift":
        changes = later - earlier
        error = spread(changes) / math.sqrt(len(changes))
        margin = error * float(stdtrit(max(1, changes.size - 1), 1 - chance / 2))
        is_narrowing = changes.size > ENOUGH and spread(changes) > _COLLAPSE * spread(later) > 0
        return cls(float(changes[:, 0].mean()), error, margin, is_narrowing)

    @property
    def is_seen(self) -> bool:
        return abs(self.change) > self.margin or self.is_narrowing

    def bound(self, memory: Memory) -> float:
        """On the bias at the earlier look. The updates since then are a reserve against slower modes."""
        return (abs(self.change) + self.margin) / (1 - memory.at_most)

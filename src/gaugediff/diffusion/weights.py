"""What importance weights say: how many samples they are worth, log Z, and an unweighted chain."""

from collections.abc import Callable

import numpy as np


def _jackknife(
    estimator: Callable[[np.ndarray, np.ndarray], np.ndarray], log_weights: np.ndarray
) -> tuple[float, float]:
    """The value and error of a function of the means of w and w^2, with w scaled to at most 1."""
    weights, n = np.exp(log_weights - log_weights.max()), len(log_weights)
    value = float(estimator(weights.mean(), np.mean(weights**2)))
    if n < 2:
        return value, np.inf
    # Sums of the others, without subtracting: one weight can outweigh all the rest by more than 1e16.
    others = [
        np.append(0, x.cumsum()[:-1]) + np.append(x[::-1].cumsum()[-2::-1], 0) for x in (weights, weights**2)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt((n - 1) * np.var(estimator(others[0] / (n - 1), others[1] / (n - 1))))
    return value, float(error) if np.isfinite(error) else np.inf


def effective_fraction(log_weights: np.ndarray) -> tuple[float, float]:
    """Kish's effective sample size <w>^2 / <w^2> as a fraction of the samples, and its error."""
    return _jackknife(lambda first, second: first**2 / second, log_weights)


def log_partition(log_weights: np.ndarray) -> tuple[float, float]:
    """log <w>, which estimates log Z, and its error."""
    value, error = _jackknife(lambda first, _: np.log(first), log_weights)
    return value + float(log_weights.max()), error


def independence_chain(log_weights: np.ndarray, seed: int) -> np.ndarray:
    """Indices of the Metropolis chain that is offered the samples in turn. A rejection repeats an index.

    It starts from a sample drawn by weight, so that it needs no thermalisation.
    """
    rng = np.random.default_rng(seed % 2**64)
    current = int(np.argmax(log_weights + rng.gumbel(size=len(log_weights))))
    chain = np.empty(len(log_weights), dtype=np.int64)
    for offered, threshold in enumerate(-rng.exponential(size=len(chain))):
        if threshold < log_weights[offered] - log_weights[current]:
            current = offered
        chain[offered] = current
    return chain

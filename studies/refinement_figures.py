"""The figures that follow from the refinement study's records. A pair is a value with its standard error."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gaugediff.analysis.errors import Series, estimate_values
from gaugediff.analysis.scales import reference_scale
from gaugediff.physics.spacing import flow_scale
from studies import refinement_runs as runs
from studies.refinement_runs import LOOPS
from studies.refinement_starts import BATH_UPDATES, COLD_UNTESTED, PLAN
from studies.rows import Row

Record = dict[str, Any]
CHARGE_SQUARED = 6.67e-4 * 24**4 / 11.241**2
"""On 24^4 at beta 6.42, from the continuum's t0^2 chi."""
PUBLISHED = {
    5.96: {"t0": [2.7984, 0.0009], "charge_squared": [1.617, 0.006]},
    6.21: {"t0": [6.2191, 0.002], "charge_squared": [1.741, 0.007]},
    6.42: {"t0": [11.241, 0.023], "charge_squared": [CHARGE_SQUARED, 0.02]},
}
"""All from arXiv:1506.06052, but t0 at beta 6.42 from arXiv:1006.4518."""
COARSE = "refinement/coarse_5.96_3", "refinement/coarse_5.96_5"
FINE = tuple(f"refinement/{name}_{seed}" for name in ("fine_6.42", "learned") for seed in (3, 5))
BATHS, TIMES = tuple(f"refinement/heat_bath_{k}_3" for k in range(runs.BATHS)), "refinement/times_3"
BATCHES = tuple(f"refinement/{name}_3" for name in PLAN)
"""Names of records, which end in their seed."""
GOAL = 0.5
"""The bias in sigma below which a start counts as in equilibrium."""
_RELAXATIONS = np.geomspace(0.3, 16, 40)  # in trajectories
_LATE = {"repeated": 4, "cascade": 10, "quenched": 10}  # from these trajectories on, chains give the truth
_RESAMPLINGS = 200


def ensemble(found: Record, chains: int | None = None) -> Row:
    """The charge is that at the flow time closest to the expected t0."""
    times = np.array(found["times"])
    charges = np.array(found["charges"])[:, abs(times - flow_scale(found["beta"])).argmin()]
    columns = {name: np.array(found[name]) for name in LOOPS} | {"charge_squared": charges**2}
    series = Series(columns, chains=chains)
    estimates = {name: estimate_values(series, values) for name, values in columns.items()}
    estimates["t0"] = reference_scale(series, times, np.array(found["t2e"]))
    rows = 2 * np.fmax(0.5, estimates["charge_squared"].tau_int)
    about = {"beta": found["beta"], "extent": found["extent"], "count": len(charges), "rows_a_charge": rows}
    return about | {name: [x.mean, x.error] for name, x in estimates.items()}


def percent_off(value: Sequence[float], true: Sequence[float]) -> list[float]:
    return [100 * (value[0] / true[0] - 1), 100 * math.hypot(value[1], true[1]) / true[0]]


def _mean(values: np.ndarray) -> list[float]:
    return [values.mean(), values.std(ddof=1) / math.sqrt(len(values))]


def rates(chains: Sequence[Record]) -> list[Row]:
    """A charge whose square changes by D in an update gives an independent Q^2 in 2 <Q^2> / D updates.

    Over a longer lag, changes that are soon undone no longer count.
    """
    charges, rows = np.rint([chain["charges"] for chain in chains]), []
    for lag, first, last in ((1, 0, None), (1, 0, 2), (1, 2, None), (3, 0, None)):
        part = charges[:, first : last and last + 1]
        rate, error = _mean(np.square(part[:, lag:] - part[:, :-lag]).mean(1) / (lag * runs.STRIDE))
        updates = [2 * CHARGE_SQUARED / rate * x for x in (1, error / rate)] if rate else [None, None]
        span = {"first": first * runs.STRIDE, "last": (first + part.shape[1] - 1) * runs.STRIDE}
        rows.append(
            span | {"lag": lag * runs.STRIDE, "rate": [1000 * rate, 1000 * error], "updates": updates}
        )
    return rows


def drift(chains: Sequence[Record], name: str) -> list[float]:
    """The later mean of an observable over that at the chains' start, less 1, in percent."""
    values = np.array([chain[name] for chain in chains])
    return [100 * x / values.mean() for x in _mean(values[:, 1:].mean(1) - values[:, 0])]


def _interpolating(coarse: Row, updates: int, times: Record) -> float:
    """The coarse chains' thermalisation is shared among their configurations."""
    before = (runs.SPACING + runs.THERMALISATION * runs.CHAINS / coarse["count"]) * times["coarse_update"]
    return (before + times["interpolation"] + updates * times["fine_update"]) * coarse["rows_a_charge"]


def ways(found: Callable[[str], Record]) -> Row:
    """Each way to 24^4, with its seconds for an independent Q^2. The loops are compared with the first's."""
    times, chains = found(TIMES), [found(name) for name in BATHS]
    bath = [x * times["fine_update"] for x in rates(chains)[0]["updates"]]
    coarse = [ensemble(found(name), runs.CHAINS) for name in COARSE]
    long = _interpolating(coarse[0], runs.FROZEN.updates, times)
    short = _interpolating(coarse[1], runs.SHORTER.updates, times)
    learned = [times["coarse_sample"] + times[name] for name in ("refinement", "short_refinement")]
    rows = [ensemble(found(name), None if "learned" in name else runs.CHAINS) for name in FINE]
    for row, seconds in zip(rows, (long, short, *learned), strict=True):
        loops = (percent_off(row[name], rows[0][name]) for name in LOOPS)
        row["loop"] = max(loops, key=lambda pair: abs(pair[0]))
        row["t0_off"] = percent_off(row["t0"], PUBLISHED[6.42]["t0"])
        row |= {"seconds": seconds, "gain": [x / seconds for x in bath]}
    names = "long", "short", "learned", "few_steps"
    return dict(zip(names, rows, strict=True), heat_bath=bath, coarse=coarse)


def start_seconds(row: Row, times: Record) -> float:
    """Until equilibrium. Trajectories on 8^4 take half the time."""
    making = {
        **dict.fromkeys(("cascade", "tapered"), times["cascade"]),
        "quenched": BATH_UPDATES * times["quenched_update"],
        "repeated": times["independent_half"] * times["trajectory"] / 2,
    }
    return making.get(row["start"], 0) + row["trajectories"] * times["trajectory"]


def _by_start(batches: Sequence[Record], name: str) -> dict[str, np.ndarray]:
    """An observable of each start as (chains, trajectories + 1), with NaN after a chain's end."""
    found: dict[str, list[np.ndarray]] = {}
    for key, batch in zip(PLAN, batches, strict=True):
        values = np.transpose(batch["history"].get(name, np.empty((1, 0))))
        padding = 1 + max(length for _, length in PLAN.values()) - values.shape[1]
        found.setdefault(key.split("_")[1], []).append(
            np.pad(values, ((0, 0), (0, padding)), constant_values=np.nan)
        )
    return {start: np.concatenate(parts) for start, parts in found.items()}


def _late(values: dict[str, np.ndarray], name: str) -> np.ndarray:
    """The parts of the long chains that are in equilibrium, (chains, trajectories)."""
    first = dict.fromkeys(_LATE, 2) if name == "identity" else _LATE
    late = np.concatenate(
        [np.where(np.arange(x.shape[1]) >= first[k], x, np.nan) for k, x in values.items() if k in first]
    )
    return late[np.isfinite(late).any(1)]


def _in_sigma(values: np.ndarray, late: np.ndarray, name: str) -> np.ndarray:
    return (values - (0 if name == "identity" else np.nanmean(late))) / np.nanstd(late)


def _trajectories(biases: np.ndarray, first: int) -> float:
    """Until the exponential that fits the chains best, from the trajectory `first` on, is within the goal."""
    counts, sums = np.isfinite(biases[:, first:]).sum(0), np.nansum(biases[:, first:], 0)
    if not counts.any():
        return 0.0
    decays = np.exp(-np.arange(len(sums)) / _RELAXATIONS[:, None])
    best = np.argmax((decays @ sums) ** 2 / (decays**2 @ counts))
    size = abs(decays[best] @ sums / (decays[best] ** 2 @ counts))
    return first + _RELAXATIONS[best] * math.log(max(size / GOAL, 1))


def warm_starts(batches: Sequence[Record]) -> dict[str, Row]:
    """The `trajectories` to equilibrium are the median and the central 68% over resampled chains."""
    rng, rows = np.random.default_rng(0), {}
    observed = {
        name: _by_start(batches, name) for name in dict.fromkeys(k for x in batches for k in x["history"])
    }
    late = {name: _late(values, name) for name, values in observed.items()}

    def resampled(chains: np.ndarray) -> np.ndarray:
        return chains[rng.integers(len(chains), size=len(chains))] if len(chains) else chains

    ends = [
        x["condensate"][1]
        for key, x in zip(PLAN, batches, strict=True)
        if x["condensate"][1:] and "cold" not in key
    ]
    for start in observed["1x1"]:
        own = [batch for key, batch in zip(PLAN, batches, strict=True) if start in key]
        first = COLD_UNTESTED if start == "cold" else 0  # until then it does not relax exponentially
        needed = [
            max(
                _trajectories(_in_sigma(resampled(values[start]), resampled(late[name]), name), first)
                for name, values in observed.items()
            )
            for _ in range(_RESAMPLINGS)
        ]
        biases = {
            name: _bias(x[start][:, 0], late[name], name) for name, x in observed.items() if len(x[start])
        }
        worst = max(biases, key=lambda name: abs(biases[name][0]))
        early = {
            key: np.mean([batch[key][first:][:4] for batch in own]) for key in ("acceptance", "iterations")
        }
        rows[start] = {"start": start, "chains": len(observed["1x1"][start]), "worst_in": worst} | early
        condensates = np.concatenate([batch["condensate"][0] for batch in own]), np.concatenate(ends)
        rows[start]["condensate"] = percent_off(*map(_mean, condensates))
        counts = np.ceil(np.percentile(needed, [50, 16, 84])).tolist()
        rows[start] |= dict(
            zip(("trajectories", "fewest", "most"), counts, strict=True), worst_bias=biases[worst]
        )
    return rows


def _bias(values: np.ndarray, late: np.ndarray, name: str) -> list[float]:
    bias, error = _mean(_in_sigma(values, late, name))
    of_truth = 0 if name == "identity" else _mean(np.nanmean(_in_sigma(late, late, name), 1))[1]
    return [bias, math.hypot(error, of_truth, bias / math.sqrt(2 * len(late)))]  # the last is sigma's own


def scanned(batches: Sequence[Record], scan: Record) -> list[Row]:
    """The biases of starts without fermions, at each coupling."""
    return [
        {"beta": beta} | {k: _bias(np.array(x), _late(_by_start(batches, k), k), k) for k, x in found.items()}
        for beta, found in scan.items()
    ]

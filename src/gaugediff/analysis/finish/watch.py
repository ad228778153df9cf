"""What an automatic finish measures on its configurations, and after which updates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

import numpy as np
import torch

from gaugediff.analysis.errors import Array
from gaugediff.analysis.finish.drift import ENOUGH
from gaugediff.analysis.invariance import symmetries_of
from gaugediff.analysis.patterns import patterns
from gaugediff.fields.devices import table
from gaugediff.fields.field import Field
from gaugediff.fields.lattice import Lattice
from gaugediff.montecarlo.sectors import longest_flow
from gaugediff.multiscale.blocking import halved
from gaugediff.physics.observables import (
    CHARGES,
    direction,
    has_integer_charge,
    measure,
    polyakov_loop,
    shifted,
)
from gaugediff.physics.theory import Theory
from gaugediff.physics.topology import topological_charge
from gaugediff.physics.wilson import plaquette_kick
from gaugediff.problems import InputError, require_count

Look = dict[str, Array]
"""Each observable as (B, 1 + waves), and under `PATTERN` and their names the patterns of the symmetries."""

PATTERN, ENERGY = "pattern of ", "flowed_energy_"
LIMIT = 1024
_WATCHED_ROWS, _WATCHED_LINKS = (32, 4096), 1 << 25  # on a large lattice a look costs a dozen updates
_FIRST_JUDGED = 16  # updates
_WANTED, _MOST_WAVES = 64, 32  # values of an observable in all, and waves of one configuration
_LARGEST_LOOP = 8
_SMOOTH, _LONGEST = 1.5, 16.0  # flow times on one lattice: it may be halved, and it must be


def joined(looks: Sequence[Mapping[str, Array]]) -> Look:
    """Those at successive batches."""
    return {name: np.concatenate([look[name] for look in looks]) for name in looks[0]}


@table
def _steps(lattice: Lattice, further: int) -> np.ndarray:
    """For each link of the halved lattice, the first or the second of the two that it spans."""
    d, origins = lattice.dimension, 2 * np.indices(halved(lattice).extents).reshape(lattice.dimension, -1)
    starts = [origins + further * np.eye(d, dtype=int)[:, [mu]] for mu in range(d)]
    sites = [np.ravel_multi_index(tuple(start), lattice.extents) for start in starts]
    return (np.stack(sites, 1) * d + np.arange(d)).flatten()


def _thinned(links: Field) -> Field:
    first, second = (links.take(_steps(links.lattice, k), halved(links.lattice)) for k in (0, 1))
    return first @ second


def _squares(links: Field, largest: int) -> Iterator[tuple[int, dict[tuple[int, int], np.ndarray]]]:
    """The loops of side 1, 2, 4, ... in each plane, as Re Tr / N at each site, (B, *L)."""
    lattice, side = links.lattice, 1
    lines = [direction(links, mu) for mu in range(lattice.dimension)]
    while True:
        planes = {}
        for mu, nu in combinations(range(lattice.dimension), 2):
            lower, upper = (lines[a] @ shifted(lines[b], a, side) for a, b in ((mu, nu), (nu, mu)))
            traces = lower.product(upper, adjoint_right=True).traces().real.cpu().numpy()
            planes[mu, nu] = traces.reshape(-1, *lattice.extents).astype(np.float64) / links.group.n
        yield side, planes
        if 2 * side > largest:
            return
        lines, side = [line @ shifted(line, mu, side) for mu, line in enumerate(lines)], 2 * side


def _grid(plaquettes: Mapping[tuple[int, int], np.ndarray], lattice: Lattice) -> np.ndarray:
    """The plaquettes inside the blocks of 2^D sites, less those that cross two faces."""
    signs = [1 - 2 * (x % 2) for x in np.indices(lattice.extents, sparse=True)]
    return np.mean([2 * (signs[mu] + signs[nu]) * x for (mu, nu), x in plaquettes.items()], 0)


class Watch:
    """For `count` configurations, of which it watches the first `rows`.

    A few configurations do not tell an observable's spread, nor how fast it forgets. Their parts do: the
    longest waves of its density have the mean 0, and fluctuate nearly as its mean over the lattice does.
    """

    def __init__(self, theory: Theory, count: int, limit: int = LIMIT) -> None:
        most = int(np.clip(_WATCHED_LINKS // theory.lattice.links, *_WATCHED_ROWS))
        self.theory, self.rows = theory, min(count, most)
        self.limit = require_count("the limit of an automatic finish", limit, least=2)
        self._symmetries, lattice = symmetries_of(theory), theory.lattice
        waves = self._longest_waves()
        self.fewest = math.ceil((ENOUGH + 1) / (1 + 2 * len(waves)))
        if count < self.fewest:
            raise InputError(
                f"it takes {self.fewest} configurations of {theory} to see when a finish is done, and there "
                f"are {count}: give a number of updates"
            )
        self._waves = waves[: math.ceil((_WANTED / self.rows - 1) / 2)]
        self._has_sectors = lattice.dimension == 4 and theory.group.n > 1 and longest_flow(lattice) >= 1
        latest = max(min(lattice.extents) ** 2 / 64, 1.0 if self._has_sectors else 0.25)
        self._flow_times = [latest / 4**k for k in reversed(range(1 + int(math.log2(4 * latest) / 2)))]

    def _longest_waves(self) -> list[tuple[float, tuple[int, ...]]]:
        """The squared momentum and the wave numbers of each, along the axes of translation symmetry."""
        extents = self.theory.lattice.extents
        most = [min(n // 4, 8) * (mu in self._symmetries.translations) for mu, n in enumerate(extents)]
        numbers = [k for k in product(*(range(-m, m + 1) for m in most)) if k > (0,) * len(extents)]
        squares = [sum((math.tau * a / n) ** 2 for a, n in zip(k, extents, strict=True)) for k in numbers]
        return sorted(zip(squares, numbers, strict=True))[: _MOST_WAVES // 2]

    @property
    def rounds(self) -> list[list[int]]:
        """The updates after which it looks. The last look of each round is judged against the one before."""
        looks = [0, *(self.limit >> k for k in reversed(range(self.limit.bit_length())))]
        first = next(place for place, n in enumerate(looks) if n >= min(_FIRST_JUDGED, self.limit))
        return [looks[: first + 1], *([n] for n in looks[first + 1 :])]

    def _samples(self, density: np.ndarray, width: float) -> Array:
        """A density that is smeared over `width` has waves whose variance falls as exp(-width p^2)."""
        sites = tuple(range(1, density.ndim))
        columns = [density.mean(sites)]
        if waves := [(square, k) for square, k in self._waves if square * width <= 1.3]:
            spectrum = np.fft.fftn(density - density.mean(sites, keepdims=True), axes=sites, norm="forward")
            for square, k in waves:
                wave = spectrum.T[k[::-1]] * math.sqrt(2 * math.exp(square * width))
                columns += [wave.real, wave.imag]
        return np.stack(columns, 1)

    def _loops(self, links: Field) -> Look:
        lattice, found = links.lattice, {}
        for side, planes in _squares(links, min(_LARGEST_LOOP, min(lattice.extents) // 2)):
            width = (side**2 - 1) / (10 * lattice.dimension)
            found[f"{side}x{side}"] = self._samples(np.mean([*planes.values()], 0), width)
            if side == 1 and not any(n % 2 for n in lattice.extents):
                found["grid"] = self._samples(_grid(planes, lattice), 0.0)
        lines = [polyakov_loop(links, mu).abs().cpu().numpy() for mu in range(lattice.dimension)]
        return found | {"polyakov_abs": lines[-1][:, None], "polyakov_space": np.mean(lines[:-1], 0)[:, None]}

    def _flowed(self, links: Field) -> Look:
        """Euler's steps, and on the halved lattice once the links are smooth, keep the flow cheap."""
        found, now, spacing, charge = {}, 0.0, 1, None
        for time in self._flow_times:
            extents = links.lattice.extents
            if now / spacing**2 >= _SMOOTH and all(n % 2 == 0 for n in extents):
                links, spacing = _thinned(links), 2 * spacing
            if time / spacing**2 > _LONGEST:
                break
            span, now = (time - now) / spacing**2, time
            for _ in range(steps := math.ceil(span * len(extents) / 0.4)):
                links = links.move(plaquette_kick(links, -span / steps))
            planes = next(_squares(links, 1))[1].values()
            energy = 2 * links.group.n * np.sum([1 - x for x in planes], 0) * time**2 / spacing**4
            found[f"{ENERGY}{time:.3g}"] = self._samples(energy, time)
            if self._has_sectors and spacing == 1:
                charge = links
        return found | ({} if charge is None else _charges(charge))

    @torch.no_grad()
    def look(self, links: Field, updates: int) -> Look:
        """The earliest looks are only for the plot, and take the loops alone."""
        theory, (*_, compared, judged) = self.theory, self.rounds[0]
        if theory.is_matrix_model:
            return {name: x[:, None] for name, x in measure(links, ["trace", "trace_squared"]).items()}
        found = self._loops(links)
        if 0 < updates < compared:
            return found
        found |= self._flowed(links)
        if has_integer_charge(theory.group, theory.lattice):
            found |= _charges(links)
        if theory.fermions:
            quarks = measure(links, ["polyakov_real", "condensate"], theory.fermions)
            found |= {name: x[:, None] for name, x in quarks.items()}
        if self.rows > 1 and not 0 < updates < judged:
            found |= {PATTERN + name: x for name, x in patterns(links, self._symmetries).items()}
        return found


def _charges(links: Field) -> Look:
    """Rounded, or the noise within a frozen sector would pass for a charge that moves."""
    charge = topological_charge(links).round().cpu().numpy()[:, None]
    return dict(zip(CHARGES, (charge, charge**2), strict=True))

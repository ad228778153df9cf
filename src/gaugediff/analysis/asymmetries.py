"""The symmetries that training data plainly lack, from a few of their configurations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np
import torch
from scipy.special import stdtr
from torch import Tensor

from gaugediff.analysis.breaking import FALSE_PATTERNS
from gaugediff.analysis.errors import Array
from gaugediff.analysis.patterns import (
    Densities,
    Found,
    charge_sign,
    densities,
    handedness,
    mean_over_sites,
    slices,
)
from gaugediff.diffusion.symmetry import Move
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import uncounted
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.axes import staples_by_side
from gaugediff.physics.observables import axes_name, polyakov_lines
from gaugediff.storage.places import chain_rows
from gaugediff.storage.source import Source

_SITES, _MOST = 1 << 18, 1024
"""Of the sites and the configurations that are looked at."""
_UNITS, _FEWEST_UNITS = 32, 6
_CAUTION = 1.5  # on each error, since neighbouring blocks and rows are not quite independent
_SMALL = 0.5  # in sigma: smaller patterns do little harm, and a few frozen chains can feign them
_FINITE_SIZE = 0.02  # what unequal extents may change in the apparent coupling of an improved action
_ROUNDING = 1e-6

Lacks = dict[Move, str]
"""The transformations that are no symmetries, each with what shows that."""


def _groups(chains: int | None, count: int, rows: np.ndarray) -> np.ndarray:
    """For each row, a group that is independent of the others: of chains, or else of successive rows."""
    if chains is None or chains < 2 * _FEWEST_UNITS:
        return np.arange(len(rows)) * _UNITS // len(rows)
    groups = np.empty(count, int)
    for number, members in enumerate(chain_rows(chains, count)):
        groups[members] = number % _UNITS
    return groups[rows]


class _Sample:
    """A pattern has a row for each configuration, or with few of those for each block of each."""

    def __init__(self, data: Source | Tensor, group: Group, lattice: Lattice) -> None:
        count = min(len(data), _MOST, max(2, _SITES // lattice.sites))
        rows = np.sort(np.random.default_rng(0).choice(len(data), count, replace=False))
        links, chains = (data.read(rows), data.chains) if isinstance(data, Source) else (data[rows], None)
        self.links = Backend().pack(links.cpu().to(torch.complex64), group)
        self.groups = np.unique(_groups(chains, len(data), rows), return_inverse=True)[1]

    def blocks(self, fields: Densities, whole: int | None = None) -> Densities:
        """(B, *L) -> (B blocks, *their extents). They span the axis `whole`."""
        extents = next(iter(fields.values())).shape[1:]
        sides, units = list(extents), 1 + self.groups.max()
        while 2 * units <= _UNITS:
            mu = max(range(len(sides)), key=lambda nu: sides[nu] * (nu != whole))
            if mu == whole or sides[mu] < 4:
                break
            sides[mu], units = sides[mu] // 2, 2 * units

        pieces = [
            [slice(x, x + side) for x in range(0, extent - side + 1, side)]
            for extent, side in zip(extents, sides, strict=True)
        ]
        return {
            plane: np.stack([field[:, *place] for place in product(*pieces)], 1).reshape(-1, *sides)
            for plane, field in fields.items()
        }

    def size(self, values: Array, chance: float) -> float:
        """That of the mean, if it is not small and no more likely than `chance`. Else 0."""
        by_block = values.reshape(len(self.groups), -1)
        units = np.concatenate([by_block[self.groups == k].mean(0) for k in range(1 + self.groups.max())])
        mean, sigma = abs(units.mean()), values.std() / math.sqrt(by_block.shape[1])
        if len(units) < _FEWEST_UNITS or not mean > max(_SMALL * sigma, _ROUNDING):
            return 0.0
        z = mean * math.sqrt(len(units)) / max(_CAUTION * units.std(ddof=1), _ROUNDING**2)
        return mean if 2 * stdtr(len(units) - 1, -z) < chance else 0.0

    @cached_property
    def _residuals(self) -> Mapping[tuple[int, int], Array]:
        """Of the Schwinger-Dyson identity of the fitted Wilson action, for links of mu and staples via nu."""
        links, axes = self.links, tuple(range(self.links.lattice.dimension))
        force, shape = (links @ links.staples()).algebra(), (-1, *links.lattice.link_shape)
        traces, products = [], []
        for staples in staples_by_side(links, axes):
            loops = links @ staples
            traces.append(loops.traces().real.numpy().reshape(shape))
            products.append((loops @ force).traces().real.numpy().reshape(shape))
        left, right = (
            x / (np.mean(x) * len(axes) / (len(axes) - 1)) for x in map(np.array, (traces, products))
        )
        return _means(self.blocks({(mu, nu): (left - right)[nu, ..., mu] for mu, nu in product(axes, axes)}))

    def couplings_differ(self, mu: int, nu: int) -> bool:
        """Unlike the loops, these are equal for Wilson's action on any extents."""
        changes = [x for _, x in _exchanged(self._residuals, mu, nu, self.links.lattice.dimension)]
        return any(self.size(x, FALSE_PATTERNS) > _FINITE_SIZE for x in changes)


def _means(fields: Densities) -> dict[tuple[int, int], Array]:
    return {plane: mean_over_sites(field.real) for plane, field in fields.items()}


def _exchanged(means: Mapping[tuple[int, int], Array], mu: int, nu: int, dimension: int) -> Found:
    """What an exchange of two axes changes in quantities of ordered planes, by the plane that it affects."""
    name = partial(axes_name, dimension)
    for rho in set(range(dimension)) - {mu, nu}:
        yield f"between the planes {name(mu, rho)} and {name(nu, rho)}", means[mu, rho] - means[nu, rho]
    yield f"along {name(mu)} and along {name(nu)}", means[mu, nu] - means[nu, mu]


def _patterns(sample: _Sample, centre: bool) -> Iterator[tuple[Move, str, Array]]:
    links, group, extents = sample.links, sample.links.group, sample.links.lattice.extents
    traces, axes = densities(links, 1, 1), range(len(extents))
    real = {plane: trace.real for plane, trace in traces.items()}
    squares = _means(blocked := sample.blocks(traces))
    loops = {"1x1": squares | {plane[::-1]: mean for plane, mean in squares.items()}}
    loops |= {"2x1": _means(sample.blocks(densities(links, 2, 1)))} if min(extents) > 2 else {}
    for (shape, means), (mu, nu) in product(loops.items(), combinations(axes, 2)):
        for where, values in _exchanged(means, mu, nu, len(axes)):
            yield Move("rotation", (mu, nu)), f"the {shape} loop differs {where}", values
    for (mu, nu), trace in blocked.items():
        finding = f"the 1x1 loop in the plane {axes_name(len(axes), mu, nu)} has an imaginary part"
        yield Move("conjugation"), finding, mean_over_sites(trace.imag)
    charges = list(charge_sign(links)) if links.batch >= _FEWEST_UNITS else []
    for mu in axes:
        for finding, values in slices(sample.blocks(real, whole=mu), mu, len(axes)):
            yield Move("translation", (mu,)), finding, values
        for finding, values in [*handedness(links, blocked, [mu]), *charges]:
            yield Move("reflection", (mu,)), finding, values
        lines, name = polyakov_lines(links, mu).numpy(), f"the Polyakov loop along {axes_name(len(axes), mu)}"
        turned = lines ** (group.n if group.special else 1)  # the same in all sectors of the centre
        yield Move("conjugation"), f"{name} prefers one sign of its phase", turned.imag.mean(1)
        if centre:
            (cut,) = sample.blocks({(mu, mu): lines.reshape(-1, *extents[:mu], *extents[mu + 1 :])}).values()
            for part in (cut.real, cut.imag):
                yield Move("centre", (mu,)), f"{name} has a mean", mean_over_sites(part)


@torch.no_grad()
def lacking_in_data(
    data: Source | Tensor, group: Group, sides: Sequence[object], centre: bool = False
) -> Lacks:
    """Axes with different `sides` differ in their loops for any action, so their couplings must differ too.

    A chain may be stuck in one sector of the `centre`, so that is tested on request only.
    """
    if (lattice := data.lattice if isinstance(data, Source) else Lattice.of(data)).dimension < 2:
        return {}
    with uncounted(), np.errstate(all="ignore"):
        sample = _Sample(data, group, lattice)
        found = list(_patterns(sample, centre))
        sizes = [sample.size(values, FALSE_PATTERNS / len(found)) for *_, values in found]
        lacks = {found[k][0]: found[k][1] for k in np.argsort(sizes) if sizes[k]}
        return {
            move: finding
            for move, finding in sorted(lacks.items())
            if len({sides[mu] for mu in move.axes}) < 2 or sample.couplings_differ(*move.axes)
        }

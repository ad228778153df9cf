"""Numbers of a configuration whose mean a symmetry of the lattice sets to 0."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import combinations, permutations, product

import numpy as np
import torch

from gaugediff.analysis.errors import Array
from gaugediff.analysis.invariance import Symmetries
from gaugediff.fields.field import Field
from gaugediff.fields.group import SU
from gaugediff.physics.observables import axis_name, line, shifted
from gaugediff.physics.topology import energy_and_charge

SHAPES = ((1, 1), (2, 1))
_ALLOWANCE = 2.0  # on the ratio of the squares, for an action that may favour alternating slices

Plane = tuple[int, int]
Densities = Mapping[Plane, np.ndarray]
"""Tr / N of a loop at each site, (B, *L). Its longer side lies along the first axis of the plane."""
Found = Iterator[tuple[str, Array]]


def densities(links: Field, m: int, n: int) -> Densities:
    lines, found = cache(partial(line, links)), {}
    for mu, nu in (combinations if m == n else permutations)(range(links.lattice.dimension), 2):
        along, across = lines(mu, m), lines(nu, n)
        loops = (along @ shifted(across, mu, m)).product(across @ shifted(along, nu, n), adjoint_right=True)
        found[mu, nu] = loops.traces().cpu().numpy().reshape(-1, *links.lattice.extents) / links.group.n
    return found


def mean_over_sites(density: np.ndarray, kept: Sequence[int] = ()) -> Array:
    """Over all sites, but for the `kept` axes."""
    return density.mean(tuple(1 + mu for mu in range(density.ndim - 1) if mu not in kept), dtype=np.float64)


def _staggered(density: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Times -1 for each step along these axes."""
    for mu in axes:
        signs = np.resize(np.array([1, -1], density.dtype), density.shape[1 + mu])
        density = density * signs.reshape(-1, *[1] * (density.ndim - 2 - mu))
    return density


def _where(m: int, n: int, first: bool, second: bool, others: int) -> str:
    sides = ("one side", "one side") if m == n else ("its long side", "its short side")
    words = ["both sides"] if first and second else [sides[0]] * first + [sides[1]] * second
    return " and ".join(words + [f"{others} other ax{'i' if others == 1 else 'e'}s"] * bool(others))


def _grids(loops: Densities, m: int, n: int, axes: Sequence[int]) -> Found:
    """The momenta with components 0 or pi along `axes`, summed over those that look alike from the loop."""
    sums: dict[str, list[Array]] = {}
    for (mu, nu), density in loops.items():
        blocks = mean_over_sites(density, axes)
        for place in range(1, 1 + len(axes)):  # to the even and the odd sites, and on to their two momenta
            even, odd = (np.moveaxis(blocks, place, 0)[start::2].mean(0) for start in (0, 1))
            blocks = np.stack([even + odd, even - odd], place) / 2
        for momentum in list(product((0, 1), repeat=len(axes)))[1:]:
            along = {axis for axis, is_pi in zip(axes, momentum, strict=True) if is_pi}
            where = _where(m, n, mu in along, nu in along, len(along - {mu, nu}))
            sums.setdefault(where, []).append(blocks.T[momentum[::-1]])
    for where, terms in sums.items():
        yield f"the {m}x{n} loop has a grid of period 2 along {where}", np.mean(terms, 0)


def _profile(loops: Densities, mu: int, across: bool, staggered: Sequence[int] = ()) -> Array:
    """(B, L): the loops between each slice of mu and the next, or unless `across` those within it."""
    chosen = [density for plane, density in loops.items() if (mu in plane) == across]
    return np.mean([mean_over_sites(_staggered(density, staggered), [mu]) for density in chosen], 0)


def slices(plaquettes: Densities, mu: int, dimension: int) -> Found:
    """Waves, and seams. Each is the difference of two equal parts, so that no skewness feigns a bias."""
    axis = axis_name(mu, dimension)
    for words, across in [("between", True), ("within", False)][: 1 + (dimension > 2)]:
        profile, subject = _profile(plaquettes, mu, across), f"the 1x1 loop {words} the slices of {axis}"
        extent = profile.shape[1]
        for k, wave in enumerate(np.fft.rfft(profile, norm="forward").T[1:], 1):
            name = f"{subject} varies with period {extent / k:.3g}"
            yield name, wave.real
            if 2 * k < extent:
                yield f"{name}, as a sine", -wave.imag
        for x in range((extent + 1) // 2 if extent > 4 else 0):
            opposite = x + extent // 2
            yield f"{subject} differs at {axis} = {x} and {opposite}", profile[:, x] - profile[:, opposite]


def _hidden_grids(loops: Densities, m: int, n: int, axes: Sequence[int], allowance: float) -> Found:
    """(B, 2): by how much the squared alternating sums exceed those at the next momentum, and the latter.

    By reflection positivity, the spectrum of a loop that spans at most one step of an axis falls towards pi.
    """
    dimension = next(iter(loops.values())).ndim - 1
    kinds = {"its short side": (True, False)}
    if m == n:
        kinds = {"one side": (True, False), "all axes at once": (True, True)}
        kinds |= {"another axis": (False, False)} if dimension > 2 else {}
    for where, (across, chequered) in kinds.items():
        profiles = []
        for mu in axes:
            short = {plane: x for plane, x in loops.items() if m == n or plane[0] != mu}
            profiles.append(_profile(short, mu, across, [nu for nu in axes if nu != mu and chequered]))
        squares = np.array([np.abs(np.fft.rfft(x, norm="forward")[:, -2:]).T ** 2 for x in profiles])
        excess = (squares[:, 1] - allowance * squares[:, 0]).sum(0)
        name = f"the {m}x{n} loop has a grid of period 2 along {where}, at a place that varies"
        yield name, np.stack([excess, squares[:, 0].mean(0)], 1)


def _directions(loops: Densities, m: int, n: int, pairs: Sequence[Plane], dimension: int) -> Found:
    means = {plane: mean_over_sites(density) for plane, density in loops.items()}
    means |= {plane[::-1]: mean for plane, mean in means.items()} if m == n else {}
    for mu, nu in pairs:
        a, b = axis_name(mu, dimension), axis_name(nu, dimension)
        others = [rho for rho in range(dimension) if rho not in (mu, nu)]
        changes = [means[mu, rho] - means[nu, rho] for rho in others]
        if m == n:
            for rho, change in zip(others, changes, strict=True):
                c = axis_name(rho, dimension)
                yield f"the {m}x{n} loop differs between the planes {a}{c} and {b}{c}", change
        else:
            changes.append(means[mu, nu] - means[nu, mu])
        if m != n or len(changes) > 1:
            yield f"the {m}x{n} loop differs along {a} and along {b}", np.mean(changes, 0)


def handedness(links: Field, plaquettes: Densities, axes: Sequence[int]) -> Found:
    """Each changes its sign under the reflection of one of the `axes`."""
    extents, dimension = next(iter(plaquettes.values())).shape[1:], links.lattice.dimension
    forwards: dict[int, list[Array]] = {mu: [] for mu in axes if extents[mu] > 2}
    for (mu, nu), traces in plaquettes.items():
        if not {mu, nu} & {*axes}:
            continue
        plane, sites = axis_name(mu, dimension) + axis_name(nu, dimension), tuple(range(1, 1 + dimension))
        if links.group != SU(2):
            yield f"the 1x1 loop in the plane {plane} has an imaginary part", mean_over_sites(traces.imag)
        local = traces - traces.mean(sites, keepdims=True)
        local /= np.maximum(local.std(sites, keepdims=True), 1e-6)
        if min(extents[mu], extents[nu]) > 2:
            ahead = np.roll(local, -1, 1 + mu).conj()
            slant = mean_over_sites((local * (np.roll(ahead, -1, 1 + nu) - np.roll(ahead, 1, 1 + nu))).real)
            yield f"the 1x1 loops in the plane {plane} are correlated along one diagonal", slant
        for axis in forwards.keys() & {mu, nu}:
            here, there = local.real, np.roll(local.real, -1, 1 + axis)
            forwards[axis].append(mean_over_sites(here * there * (here - there)))
    for mu, terms in forwards.items():
        yield (
            f"the 1x1 loops tell forwards from backwards along {axis_name(mu, dimension)}",
            np.mean(terms, 0),
        )


def charge_sign(links: Field) -> Found:
    """Any reflection changes it."""
    if links.lattice.dimension == 4 and min(links.lattice.extents) > 2:
        yield "the topological charge prefers one sign", energy_and_charge(links)[1].cpu().numpy()


@torch.no_grad()
@np.errstate(invalid="ignore")  # links that are not finite are the verdict's to report
def patterns(links: Field, symmetries: Symmetries, shapes: Sequence[Plane] = SHAPES) -> dict[str, Array]:
    """By `symmetry: finding`, where the finding is what a mean other than 0 would show.

    Each is (B,), but for the grids at a place that varies. Those are (B, 2), and their mean is at most 0.
    """
    extents, dimension, found = links.lattice.extents, links.lattice.dimension, dict[str, Array]()

    def add(symmetry: str, values: Found) -> None:
        found.update((f"{symmetry}: {name}", value) for name, value in values)

    even = [mu for mu in symmetries.translations if extents[mu] % 2 == 0]
    for m, n in shapes if dimension > 1 else ():
        if m >= min(extents):
            continue
        traces = densities(links, m, n)
        loops = {plane: density.real for plane, density in traces.items()}
        add("translation", _grids(loops, m, n, even))
        if n == 1 and (long := [mu for mu in even if extents[mu] > 2]):
            add("translation", _hidden_grids(loops, m, n, long, 1.0 if symmetries.is_plain else _ALLOWANCE))
        add("rotation", _directions(loops, m, n, symmetries.rotations, dimension))
        if m == 1:
            for mu in symmetries.translations:
                add("translation", slices(loops, mu, dimension))
            add("reflection", handedness(links, traces, symmetries.reflections))
            add("reflection", charge_sign(links) if symmetries.reflections else iter(()))
    return found

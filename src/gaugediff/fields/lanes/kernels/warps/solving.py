"""The solver on a GPU, whose numbers stay on the device, and the hopping term for lattices with few sites."""

from functools import cache, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.device_array import DeviceArray
from gaugediff.fields.lanes.compiler.formulas import clear
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells, numbers_of
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.scratch import draft, finish
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.tracing import WARP, adjoint, formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, Real, sum_of_products
from gaugediff.fields.lanes.kernels import dirac, solver
from gaugediff.fields.lanes.kernels.solver import COUNT, GOAL, SQUARE, Problem, add_multiple, add_square
from gaugediff.fields.lanes.layout.arrays import empty, rows
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.targets import WARPS
from gaugediff.fields.lanes.layout.tasks import chunk, chunks
from gaugediff.fields.spinors import gamma_blocks

FEW_SITES = 1024  # of all rows. Below that, a warp takes one spin of a site, at twice the arithmetic in all.
_BURST = 8  # iterations between two waits for the device; those after convergence change nothing
_GROUP = 32  # terms that one thread adds up


@cache
def _gammas(spins: int) -> np.ndarray:
    """(spins, D, 3): the one entry in each row of gamma_mu, as its column and its real and imaginary part."""
    matrices = np.array([np.block([[0 * e, e], [e.conj().T, 0 * e]]) for e in gamma_blocks(spins)])
    entries, columns = matrices.sum(2).T, abs(matrices).argmax(2).T
    return np.ascontiguousarray(np.stack([columns, entries.real, entries.imag], -1), np.int32)


@formula
def _add_hop(total: Cell, link: Matrix, own: Cell, partner: Cell, re: Real, im: Real) -> None:
    """Adds link (own + (re + i im) partner)."""
    half = [own.entry(k).add_product(Complex(re, im), partner.entry(k)) for k in range(link.n)]
    for i in range(link.n):
        total.put(i, total.entry(i) + sum_of_products([(link[i, k], z) for k, z in enumerate(half)]))


@formula
def _mix(out: Cell, own: Cell, a: Real, b: Real, c: Real, d: Real) -> None:
    for k in range(out.size // 2):
        out.put(k, (Complex(a, b) * own.entry(k)).add_product(Complex(c, d), out.entry(k)))


@Kernel
def stage_by_spin(
    task: int,
    out: Array,
    spinors: Array,
    diagonal: Array,
    p: Array,
    sums: Array,
    field: Array,
    table: Array,
    turns: Array,
    gammas: Array,
    stage: int,
    w: Array,
    shift: float,
) -> None:
    """`solver.stage` on spinors (rows, sites, spins) of colour vectors."""
    row, entries = chunk(task, len(table) * len(gammas), dirac.SITES)
    psi, u = spinors[row], field[row // (len(p) // len(field))]
    for entry in entries:
        site, spin = divmod(entry, len(gammas))
        total, own = draft(out[row, site, spin]), diagonal[row, site, spin]
        clear(total)
        for mu in range(table.shape[1]):
            k, g = table[site, mu], gammas[spin, mu]
            same, other = psi[:, spin], psi[:, g[0]]
            _add_hop(total, u[k[2]], across(same, k[0], turns), across(other, k[0], turns), -g[1], -g[2])
            back = adjoint(across(u, k[3], turns))
            _add_hop(total, back, across(same, k[1], turns), across(other, k[1], turns), g[1], g[2])
        re, im = (w[4], -w[4]) if 2 * spin >= len(gammas) else (np.float32(1), np.float32(1))
        _mix(total, own, w[0] * re, w[1] * im, w[2] * re, w[3] * im)
        if stage == 1:
            add_square(sums[task], total, 1)
            add_square(sums[task], own, shift)
        if stage == 3:
            add_multiple(total, total, shift, p[row, site, spin])
        finish(out[row, site, spin], total)


@WARPS.replaces(dirac.hopping)
def _hopping(out: Array, psi: Array, u: Array, table: np.ndarray, turns: np.ndarray | None) -> Call:
    if len(out) * len(table) >= FEW_SITES:
        return dirac.hopping.__wrapped__(out, psi, u, table, turns)  # type: ignore[attr-defined]
    spins = table.shape[1]
    out, psi = (cells(numbers_of(x).unflatten(2, (spins, -1))) for x in (out, psi))
    no_sums = cells(torch.empty(0, 1, WARP, dtype=torch.float64, device=numbers_of(out).device))
    walk = u, table, turns, _gammas(spins)
    return stage_by_spin.bind(out.size, out, psi, psi, psi, no_sums, *walk, 0, dirac.mixing(), 0.0)


@Kernel
def _add_up(task: int, out: Array, sums: Array) -> None:
    """Uses up plain `sums` (rows, terms, lanes), in groups. A task is one lane of one group."""
    (row, group), lane = divmod(task // WARP, out.shape[1]), task % WARP
    terms, total = sums[row, group * _GROUP : (group + 1) * _GROUP, lane], 0.0
    for term in terms:
        total += term
    for k in range(len(terms)):
        terms[k] = 0
    out[row, group, lane] = total


@Kernel
def _coefficient(
    task: int,
    factors: Array,
    state: Array,
    goes_on: Array,
    sums: Array,
    tiles: int,
    for_direction: bool,
    tolerance: float,
    limit: int,
) -> None:
    """As `solver._coefficient`, for one configuration of one row. One that has stopped keeps its state."""
    row, first = divmod(task * tiles, WARP)
    own, total, factor = state[row, :, first], 0.0, 0.0
    for group in range(sums.shape[1]):
        for lane in range(first, first + tiles):
            total += sums[row, group, lane]
    if goes_on[task] and own[GOAL] >= 0:
        factor = total / own[SQUARE] if for_direction else own[SQUARE] / total
    for lane in range(first, first + tiles):
        factors[row, 0, lane], factors[row, 1, lane] = factor, -factor
    if goes_on[task] and for_direction:
        goal = tolerance * tolerance * total if own[GOAL] < 0 else own[GOAL]
        own[SQUARE], own[GOAL], own[COUNT] = total, goal, own[COUNT] + (total > goal)
        goes_on[task] = total > goal and own[COUNT] <= limit


def _levels(terms: int, tiles: int) -> list[int]:
    """The terms of each lane in a tree of sums, until one thread can add up those of a configuration."""
    levels = [terms, chunks(terms, _GROUP)]
    while levels[-1] * tiles > _GROUP:
        levels.append(chunks(levels[-1], _GROUP))
    return levels


@Replayed
def _iterate(
    solution: Tensor,
    residual: Tensor,
    work: Tensor,
    sums: Tensor,
    factors: Tensor,
    state: Tensor,
    flags: Tensor,
    links: Tensor,
    problem: Problem,
    starts: bool,
) -> list[Call]:
    """As `solver._iterate`. The first `flags` stay true, so that no row is skipped."""
    (count, terms), tiles, spins = solution.shape[:2], problem.tiling.tiles, problem.tiling.lattice.dimension
    tree = [x.view(count, -1, WARP) for x in sums.split([count * n for n in _levels(terms, tiles)])]
    plain, own_sums = partial(DeviceArray, of_cells=False), cells(tree[0].view(-1, 1, WARP))
    adding = [_add_up.bind(b.numel(), plain(b), plain(a)) for a, b in pairwise(tree)]
    numbers = *map(plain, (factors[:, :, 0], state, flags[1], tree[-1])), tiles
    direction, length = (
        [*adding, _coefficient.bind(flags.shape[1], *numbers, x, problem.tolerance, problem.limit)]
        for x in (True, False)
    )

    def stage(fields: list[Array], table: np.ndarray, turns: Array, *settings: object) -> Call:
        if terms == len(table):
            return solver.stage.bind(
                count * terms, *fields, own_sums, plain(flags[0]), rows(links), table, turns, *settings
            )
        apart = [x.reshape(count, -1, spins) for x in fields]
        return stage_by_spin.bind(
            count * terms, *apart, own_sums, rows(links), table, turns, _gammas(spins), *settings
        )

    arrays = solution, residual, work, own_sums, factors, plain(flags[0])
    first, iteration = solver.iteration(*arrays, problem, stage, direction, length)
    return first * starts + iteration * _BURST


@WARPS.replaces(solver.solve)
def _solve(source: Tensor, links: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    (count, sites, *_), tiling = source.shape, problem.tiling
    r = source.view(count, sites * (tiling.lattice.dimension if count * sites < FEW_SITES else 1), -1, WARP)
    solution, work = torch.zeros_like(r), empty(r, 4, *r.shape)
    work[0].zero_()
    sums = WARPS.zeros(r, count * sum(_levels(r.shape[1], tiling.tiles)), WARP)
    state, flags = (
        WARPS.zeros(r, count, 3, WARP),
        r.new_ones(2, count * WARP // tiling.tiles, dtype=torch.bool),
    )
    state[:, GOAL].fill_(-1)
    tensors = solution, r, work, sums, empty(r, count, 2, 1, WARP), state, flags, links
    _iterate(0, tensors, problem, True)
    while flags[1].any():
        _iterate(0, tensors, problem, False)
    return solution.view(source.shape), state[:, COUNT].long()

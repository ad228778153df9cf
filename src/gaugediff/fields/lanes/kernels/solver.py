"""`physics.dirac.conjugate_gradients`. Each configuration has its own coefficients, and stops by itself.

The kernels of one iteration are prepared once and replayed. They skip a row whose lanes have all stopped.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import add_in_double
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.scratch import draft, finish
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import Real
from gaugediff.fields.lanes.kernels.dirac import SITES, hop_to, mix, mixing
from gaugediff.fields.lanes.layout import heap, tables
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.targets import Numbers, by_target
from gaugediff.fields.lanes.layout.tasks import chunk, chunks
from gaugediff.fields.lanes.layout.tiling import Tiling, turns

_BURST = 64  # iterations between two returns to Python
SQUARE, GOAL, COUNT = range(3)  # a lane's |r|^2, what it has to reach, and its iterations


def _reals(cell: Cell) -> list[Real]:
    return [Real(cell.builder, cell.read(index)) for index in range(cell.size)]


@formula
def add_multiple(out: Cell, x: Cell, factor: Real, y: Cell) -> None:
    for index, (a, b) in enumerate(zip(_reals(x), _reals(y), strict=True)):
        out.write(index, (a + factor * b).vector)


@formula
def add_square(total: Cell, x: Cell, factor: Real) -> None:
    parts = [part * part for part in _reals(x)] + [factor.constant(0)] * (4 - x.size)
    sums = [sum(parts[k + 4 :: 4], parts[k]) for k in range(4)]
    add_in_double(total, ((sums[0] + sums[1]) + (sums[2] + sums[3])) * factor)


@Kernel
def _square(task: int, sums: Array, r: Array) -> None:
    row, sites = chunk(task, r.shape[1], SITES)
    for site in sites:
        add_square(sums[task], r[row, site], 1)


@Kernel
def _coefficient(
    row: int,
    factors: Array,
    state: Array,
    pending: Array,
    sums: Array,
    tiles: int,
    for_direction: bool,
    tolerance: float,
    limit: int,
) -> None:
    """Uses up the `sums` (rows, tasks, lanes). They are |r|^2 `for_direction`, and else the curvature."""
    if not pending[row]:
        return
    own, goes_on = state[row], False
    for first in range(0, sums.shape[2], tiles):
        total = 0.0
        for task in range(sums.shape[1]):
            for lane in range(first, first + tiles):
                total, sums[row, task, lane] = total + sums[row, task, lane], 0
        square, goal = own[SQUARE, first], own[GOAL, first]
        factor = (total / square if for_direction else square / total) if square > goal else 0
        for lane in range(first, first + tiles):
            factors[row, 0, lane], factors[row, 1, lane] = factor, -factor
        if for_direction:
            goal = tolerance**2 * total if goal < 0 else goal
            own[SQUARE, first], own[GOAL, first] = total, goal
            own[COUNT, first] += total > goal
            goes_on |= total > goal and own[COUNT, first] <= limit
    if for_direction and not goes_on:  # all threads read this cache line, so it is written only once
        pending[row] = False


@Kernel
def _turn(task: int, p: Array, r: Array, factors: Array, pending: Array) -> None:
    row, sites = chunk(task, p.shape[1], SITES)
    for site in sites if pending[row] else range(0):
        add_multiple(p[row, site], r[row, site], factors[row, 0], p[row, site])


@Kernel
def stage(
    task: int,
    result: Array,
    spinors: Array,
    diagonal: Array,
    p: Array,
    sums: Array,
    pending: Array,
    field: Array,
    table: Array,
    turns: Array,
    number: int,
    w: Array,
    shift: float,
) -> None:
    """One of the four hops of M^† M + shift. `w` are the factors with which `mix` adds the `diagonal`."""
    row, sites = chunk(task, len(table), SITES)
    out, psi, own, u = result[row], spinors[row], diagonal[row], field[row // (len(p) // len(field))]
    for site in sites if pending[row] else range(0):
        total = draft(out[site])
        hop_to(total, psi, u, table[site], turns)
        if number % 2 or w[3]:
            mix(total, own[site], w[0], w[1], w[2], w[3], w[4])
        if number == 1:  # as a sum of squares, the curvature stays positive in single precision
            add_square(sums[task], total, 1)
            add_square(sums[task], own[site], shift)
        if number == 3:
            add_multiple(total, total, shift, p[row, site])
        finish(out[site], total)


@Kernel
def _advance(
    task: int, x: Array, r: Array, p: Array, image: Array, sums: Array, factors: Array, pending: Array
) -> None:
    row, sites = chunk(task, x.shape[1], SITES)
    for site in sites if pending[row] else range(0):
        add_multiple(x[row, site], x[row, site], factors[row, 0], p[row, site])
        add_multiple(r[row, site], r[row, site], factors[row, 1], image[row, site])
        add_square(sums[task], r[row, site], 1)


@dataclass(frozen=True)
class Problem:
    """M^† M + shift, where M^† M is the product of gamma_5 M with the twist and with its opposite."""

    tiling: Tiling
    kappa: float
    diagonal: complex
    shift: float
    tolerance: float
    limit: int


def iteration(
    solution: Tensor,
    residual: Tensor,
    work: Tensor,
    sums: Array,
    factors: Tensor,
    pending: Array,
    problem: Problem,
    hopping: Callable[..., Call],
    direction: list[Call],
    length: list[Call],
) -> tuple[list[Call], list[Call]]:
    """The calls before the first iteration, and those of each. The last two arguments set the `factors`."""
    (p, odd, half, image), r, tasks, stages = cells(work), cells(residual), len(sums), []
    for before, after, a in ((p, half, problem.diagonal), (half, image, problem.diagonal.conjugate())):
        stages += [
            ([odd, before, before, p], mixing(hopped=1 / a)),
            ([after, odd, before, p], mixing(a, -(problem.kappa**2), -1)),
        ]
    hops, lanes = tables.hops(problem.tiling), turns(problem.tiling)
    return [_square.bind(tasks, sums, r), *direction], [
        _turn.bind(tasks, p, r, factors, pending),
        *(
            hopping(fields, hops[1 - k % 2], lanes, k, w, problem.shift)
            for k, (fields, w) in enumerate(stages)
        ),
        *length,
        _advance.bind(tasks, solution, r, p, image, sums, factors, pending),
        *direction,
    ]


@Replayed
def _iterate(
    solution: Tensor,
    residual: Tensor,
    work: Tensor,
    sums: Tensor,
    factors: Tensor,
    state: Tensor,
    pending: Tensor,
    links: Tensor,
    problem: Problem,
    starts: bool,
) -> list[Call]:
    """A burst of iterations, after the first sum if it `starts`."""
    count, lanes, active = len(solution), solution.shape[-1], pending.numpy()
    numbers = factors.numpy()[:, :, 0], state.numpy(), active, sums.numpy().reshape(count, -1, lanes)
    ends = problem.tolerance, problem.limit
    coefficients = (
        [_coefficient.bind(count, *numbers, problem.tiling.tiles, x, *ends)] for x in (True, False)
    )

    def hopping(fields: list[Array], *others: object) -> Call:
        return stage.bind(len(sums), *fields, sums, active, rows(links), *others)

    first, each = iteration(
        solution, residual, work, cells(sums), factors, active, problem, hopping, *coefficients
    )
    return first * starts + each * _BURST


@by_target
def solve(source: Tensor, links: Tensor, problem: Problem) -> tuple[Tensor, Numbers]:
    """For a `source` (rows, sites, size, lanes), which is used up: x, and iterations (rows, lanes)."""
    count, sites, _, lanes = source.shape
    solution, work = heap.empty(*source.shape).zero_(), heap.empty(4, *source.shape)
    work[0].zero_()
    sums = np.zeros((count * chunks(sites, SITES), 1, lanes))
    factors = np.zeros((count, 2, 1, lanes), np.float32)
    state, pending = np.full((count, 3, lanes), [[-1.0], [-1.0], [0.0]]), np.ones(count, np.bool_)
    tensors = solution, source, work, *map(torch.from_numpy, (sums, factors, state, pending)), links
    _iterate(count, tensors, problem, True)
    while pending.any():
        _iterate(count, tensors, problem, False)
    return solution, state[:, COUNT].astype(np.int64)

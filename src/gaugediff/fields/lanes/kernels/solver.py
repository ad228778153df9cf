"""`physics.dirac.conjugate_gradients`. Each configuration has its own coefficients, and stops by itself.

The kernels of one iteration are prepared once and replayed. They skip a row whose lanes have all stopped.
"""

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import add_in_double
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.threads import run
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import Complex, Real
from gaugediff.fields.lanes.kernels.dirac import SITES, hop_to
from gaugediff.fields.lanes.layout import heap
from gaugediff.fields.lanes.layout.tasks import chunk, chunks

_BURST = 64  # iterations between two returns to Python
_SQUARE, _GOAL, _COUNT = range(3)  # a lane's |r|^2, what it has to reach, and its iterations


def _reals(cell: Cell) -> list[Real]:
    return [Real(cell.builder, cell.read(index)) for index in range(cell.size)]


@formula
def _mix(out: Cell, own: Cell, a: Real, b: Real, c: Real, d: Real, sign: Real) -> None:
    """(a + i b) own + (c + i d) out. The lower spins get `sign` times the conjugate factors."""
    factors = [(Complex(a, b), Complex(c, d)), (Complex(a, -b) * sign, Complex(c, -d) * sign)]
    for index in range(out.size // 2):
        first, second = factors[4 * index // out.size]
        out.put(index, (first * own.entry(index)).add_product(second, out.entry(index)))


@formula
def _add_multiple(out: Cell, x: Cell, factor: Real, y: Cell) -> None:
    for index, (a, b) in enumerate(zip(_reals(x), _reals(y), strict=True)):
        out.write(index, (a + factor * b).vector)


@formula
def _add_square(total: Cell, x: Cell, factor: Real) -> None:
    parts = [part * part for part in _reals(x)]
    sums = [sum(parts[k + 4 :: 4], parts[k]) for k in range(4)]
    add_in_double(total, ((sums[0] + sums[1]) + (sums[2] + sums[3])) * factor)


@Kernel
def _square(task: int, sums: Array, r: Array) -> None:
    row, sites = chunk(task, r.shape[1], SITES)
    for site in sites:
        _add_square(sums[task], r[row, site], 1)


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
        square, goal = own[_SQUARE, first], own[_GOAL, first]
        factor = (total / square if for_direction else square / total) if square > goal else 0
        for lane in range(first, first + tiles):
            factors[row, 0, lane], factors[row, 1, lane] = factor, -factor
        if for_direction:
            goal = tolerance**2 * total if goal < 0 else goal
            own[_SQUARE, first], own[_GOAL, first] = total, goal
            own[_COUNT, first] += total > goal
            goes_on |= total > goal and own[_COUNT, first] <= limit
    if for_direction and not goes_on:  # all threads read this cache line, so it is written only once
        pending[row] = False


@Kernel
def _turn(task: int, p: Array, r: Array, factors: Array, pending: Array) -> None:
    row, sites = chunk(task, p.shape[1], SITES)
    for site in sites if pending[row] else range(0):
        _add_multiple(p[row, site], r[row, site], factors[row, 0], p[row, site])


@Kernel
def _stage(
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
    stage: int,
    w: Array,
    shift: float,
) -> None:
    """One of the four hops of M^† M + shift. `w` are the factors with which `_mix` adds the `diagonal`."""
    row, sites = chunk(task, len(table), SITES)
    out, psi, own, u = result[row], spinors[row], diagonal[row], field[row // (len(p) // len(field))]
    for site in sites if pending[row] else range(0):
        hop_to(out[site], psi, u, table[site], turns)
        if stage % 2 or w[3]:
            _mix(out[site], own[site], w[0], w[1], w[2], w[3], w[4])
        if stage == 1:  # as a sum of squares, the curvature stays positive in single precision
            _add_square(sums[task], out[site], 1)
            _add_square(sums[task], own[site], shift)
        if stage == 3:
            _add_multiple(out[site], out[site], shift, p[row, site])


@Kernel
def _advance(
    task: int, x: Array, r: Array, p: Array, image: Array, sums: Array, factors: Array, pending: Array
) -> None:
    row, sites = chunk(task, x.shape[1], SITES)
    for site in sites if pending[row] else range(0):
        _add_multiple(x[row, site], x[row, site], factors[row, 0], p[row, site])
        _add_multiple(r[row, site], r[row, site], factors[row, 1], image[row, site])
        _add_square(sums[task], r[row, site], 1)


def solve(
    source: Tensor,
    operator: tuple[Array, Array, Array],
    kappa: float,
    diagonal: complex,
    shift: float,
    tolerance: float,
    limit: int,
) -> tuple[Tensor, np.ndarray]:
    """The solution for a `source` (rows, sites, size, lanes), which is used up, and iterations (rows, lanes).

    The `operator` is the rows of links, their hops and their turns. M^† M is the product of gamma_5 M with
    the twist and with its opposite.
    """
    (count, sites, _, lanes), (u, hops, turns) = source.shape, operator
    tasks, tiles = count * chunks(sites, SITES), 1 if turns is None else lanes
    solution, r = heap.empty(*source.shape).zero_(), cells(source)
    p = cells(heap.empty(*source.shape).zero_())
    odd, half, image = (cells(heap.empty(*source.shape)) for _ in range(3))
    sums, factors = torch.zeros(tasks, 1, lanes, dtype=torch.float64), source.new_zeros(count, 2, 1, lanes)
    state, pending = np.full((count, 3, lanes), [[-1.0], [-1.0], [0.0]]), np.ones(count, np.bool_)
    numbers = factors.numpy()[:, :, 0], state, pending, sums.numpy().reshape(count, -1, lanes), tiles
    direction, length = (_coefficient.bind(count, *numbers, x, tolerance, limit) for x in (True, False))
    iteration = [_turn.bind(tasks, p, r, factors, pending)]
    for first, (before, after), a in ((0, (p, half), diagonal), (2, (half, image), diagonal.conjugate())):
        for k, fields, w in (
            (0, (odd, before, before), [0, 0, (1 / a).real, (1 / a).imag, 1]),
            (1, (after, odd, before), [a.real, a.imag, -(kappa**2), 0, -1]),
        ):
            own = hops[1 - k], turns, first + k, np.array(w, np.float32), shift
            iteration.append(_stage.bind(tasks, *fields, p, sums, pending, u, *own))
    iteration += [
        length,
        _advance.bind(tasks, cells(solution), r, p, image, sums, factors, pending),
        direction,
    ]
    run([_square.bind(tasks, sums, r), direction], count)
    while pending.any():
        run(iteration * _BURST, count)
    return solution, state[:, _COUNT].astype(np.int64)

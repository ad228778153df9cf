"""Kernels on spinors. `fields.spinors` and `physics.dirac` state the formulas."""

from collections.abc import Callable, Iterator
from typing import Any

from gaugediff.fields.lanes.compiler.formulas import add_in_double
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, Real, colours, sum_of_products
from gaugediff.fields.spinors import gamma_blocks


def _reals(cell: Cell) -> list[Real]:
    return [Real(cell.builder, cell.read(index)) for index in range(cell.size)]


def _turned(z: Complex, unit: complex) -> Complex:
    """z times a fourth root of 1, without a product."""
    z = z if unit.real else Complex(-z.im, z.re)
    return z if unit.real + unit.imag > 0 else -z


def _pairs(spinor: Cell, n: int, mu: int) -> Iterator[tuple[int, int, complex]]:
    """Each upper spin, the lower one that gamma_mu ties to it, and that entry. None beyond the dimension."""
    spins = spinor.size // (2 * n)  # as many as there are dimensions
    for upper, row in enumerate(gamma_blocks(spins)[mu] if mu < spins else []):
        yield upper, spins // 2 + int(abs(row).argmax()), complex(row.sum())


def _projected(spinor: Cell, n: int, upper: int, lower: int, unit: complex) -> list[Complex]:
    return [spinor.entry(upper * n + k) + _turned(spinor.entry(lower * n + k), unit) for k in range(n)]


def _hop_along(mu: int) -> Callable[..., Any]:
    """1 -+ gamma has rank spins / 2, so only the upper half meets the link."""

    def add_hops(total: Cell, ahead: Cell, behind: Cell, out: Matrix, back: Matrix) -> None:
        n = out.n
        for upper, lower, unit in _pairs(total, n, mu):
            first, second = (
                _projected(ahead, n, upper, lower, -unit),
                _projected(behind, n, upper, lower, unit),
            )
            for i in range(n):
                a = sum_of_products([(out[i, k], first[k]) for k in range(n)])
                b = sum_of_products([(back[k, i].conj(), second[k]) for k in range(n)])
                for index, z in ((upper * n + i, a + b), (lower * n + i, _turned(b - a, unit.conjugate()))):
                    total.put(index, total.entry(index) + z if mu else z)

    add_hops.__name__ += str(mu)
    return formula(add_hops)


def _staple_along(mu: int) -> Callable[..., Any]:
    def store_staple(out: Cell, left: Cell, right: Cell, left_ahead: Cell, right_ahead: Cell) -> None:
        n = colours(out.size)
        factors = [
            (_projected(ahead, n, upper, lower, sign * unit), _projected(here, n, upper, lower, sign * unit))
            for upper, lower, unit in _pairs(left, n, mu)
            for ahead, here, sign in ((right_ahead, left, -1), (left_ahead, right, 1))
        ]
        if factors:
            out.store(Matrix.of(n, lambda i, j: sum_of_products([(a[i], b[j].conj()) for a, b in factors])))

    store_staple.__name__ += str(mu)
    return formula(store_staple)


_hop_x, _hop_y, _hop_z, _hop_t = map(_hop_along, range(4))
_staple_x, _staple_y, _staple_z, _staple_t = map(_staple_along, range(4))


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
def hop(task: int, result: Array, spinors: Array, field: Array, table: Array) -> None:
    """A task is one source of one block."""
    out, psi, u = result[task], spinors[task], field[task // (len(result) // len(field))]
    for site, k in enumerate(table):
        _hop_x(out[site], psi[k[0, 0]], psi[k[0, 1]], u[k[0, 2]], u[k[0, 3]])
        _hop_y(out[site], psi[k[1, 0]], psi[k[1, 1]], u[k[1, 2]], u[k[1, 3]])
        if len(k) == 4:
            _hop_z(out[site], psi[k[2, 0]], psi[k[2, 1]], u[k[2, 2]], u[k[2, 3]])
            _hop_t(out[site], psi[k[3, 0]], psi[k[3, 1]], u[k[3, 2]], u[k[3, 3]])


@Kernel
def staples(block: int, out: Array, left: Array, right: Array, table: Array) -> None:
    s = out[block]
    for parity in range(2):
        a, b, c, d = (
            left[block, parity],
            right[block, parity],
            left[block, 1 - parity],
            right[block, 1 - parity],
        )
        for site, k in enumerate(table[parity]):
            _staple_x(s[k[0, 2]], a[site], b[site], c[k[0, 0]], d[k[0, 0]])
            _staple_y(s[k[1, 2]], a[site], b[site], c[k[1, 0]], d[k[1, 0]])
            if len(k) == 4:
                _staple_z(s[k[2, 2]], a[site], b[site], c[k[2, 0]], d[k[2, 0]])
                _staple_t(s[k[3, 2]], a[site], b[site], c[k[3, 0]], d[k[3, 0]])


@Kernel
def conjugate_gradients(
    task: int,
    solutions: Array,
    residuals: Array,
    work: Array,
    sums: Array,
    factors: Array,
    numbers: Array,
    steps: Array,
    counts: Array,
    field: Array,
    table: Array,
    stages: Array,
    shift: float,
    tolerance: float,
    limit: int,
) -> None:
    """A whole solve, in which each lane has its own coefficients and stops by itself.

    `stages` hold `_mix`'s factors after the four hops of M^† M. `numbers` (tasks, 3, lanes) are the cells
    `sums` as plain numbers: a sum being made, |r|^2 and its goal. `steps` are the cells `factors`.
    """
    x, r, v, u = solutions[task], residuals[task], work[task], field[task // (len(work) // len(field))]
    total, factor, step = sums[task, 0], factors[task], steps[task]
    made, square, goal = numbers[task, 0], numbers[task, 1], numbers[task, 2]
    for site in range(len(r)):
        _add_square(total, r[site], 1)
    for iteration in range(limit + 1):
        pending = False
        for lane in range(len(made)):
            if iteration == 0:
                goal[lane] = tolerance**2 * made[lane]
            step[0, lane] = made[lane] / square[lane] if square[lane] > goal[lane] else 0
            square[lane], made[lane] = made[lane], 0
            pending |= square[lane] > goal[lane]
            counts[task, lane] += square[lane] > goal[lane]
        if not pending or iteration == limit:
            break
        for site in range(len(r)):
            _add_multiple(v[0, site], r[site], factor[0], v[0, site])
        for stage in range(4):
            psi, out, own, w = (
                v[(0, 1, 2, 1)[stage]],
                v[(1, 2, 1, 3)[stage]],
                v[stage // 2 * 2],
                stages[stage],
            )
            for site, k in enumerate(table[1 - stage % 2]):
                _hop_x(out[site], psi[k[0, 0]], psi[k[0, 1]], u[k[0, 2]], u[k[0, 3]])
                _hop_y(out[site], psi[k[1, 0]], psi[k[1, 1]], u[k[1, 2]], u[k[1, 3]])
                if len(k) == 4:
                    _hop_z(out[site], psi[k[2, 0]], psi[k[2, 1]], u[k[2, 2]], u[k[2, 3]])
                    _hop_t(out[site], psi[k[3, 0]], psi[k[3, 1]], u[k[3, 2]], u[k[3, 3]])
                if stage % 2 or w[3]:
                    _mix(out[site], own[site], w[0], w[1], w[2], w[3], w[4])
                if stage == 1:  # as a sum of squares, the curvature stays positive in single precision
                    _add_square(total, out[site], 1)
                    _add_square(total, own[site], shift)
                if stage == 3:
                    _add_multiple(out[site], out[site], shift, v[0, site])
        for lane in range(len(made)):
            step[0, lane] = square[lane] / made[lane] if square[lane] > goal[lane] else 0
            step[1, lane], made[lane] = -step[0, lane], 0
        for site in range(len(r)):
            _add_multiple(x[site], x[site], factor[0], v[0, site])
            _add_multiple(r[site], r[site], factor[1], v[3, site])
            _add_square(total, r[site], 1)

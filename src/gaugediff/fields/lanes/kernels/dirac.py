"""The hopping term and its staples. `fields.spinors` states the formulas."""

from collections.abc import Callable, Iterator
from typing import Any

from numba.extending import register_jitable

from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, colours, sum_of_products
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tasks import chunk
from gaugediff.fields.spinors import gamma_blocks

SITES = 128  # of a task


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
    add = formula(add_hops)

    @register_jitable(_nrt=False, error_model="numpy", forceinline=True)
    def hop_along(out: Any, psi: Array, u: Array, k: Array, turns: Array) -> None:
        ahead, behind = across(psi, k[mu, 0], turns), across(psi, k[mu, 1], turns)
        add(out, ahead, behind, u[k[mu, 2]], across(u, k[mu, 3], turns))

    return hop_along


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


@register_jitable(_nrt=False, error_model="numpy", forceinline=True)
def hop_to(out: Any, psi: Array, u: Array, k: Array, turns: Array) -> None:
    """One site, given its row of `tables.hops`."""
    _hop_x(out, psi, u, k, turns)
    _hop_y(out, psi, u, k, turns)
    if len(k) == 4:
        _hop_z(out, psi, u, k, turns)
        _hop_t(out, psi, u, k, turns)


@Kernel
def hop(task: int, out: Array, psi: Array, field: Array, table: Array, turns: Array) -> None:
    """A row of a spinor is one source of one block."""
    row, sites = chunk(task, len(table), SITES)
    u = field[row // (len(out) // len(field))]
    for site in sites:
        hop_to(out[row, site], psi[row], u, table[site], turns)


@Kernel
def staples(task: int, out: Array, left: Array, right: Array, table: Array, turns: Array) -> None:
    block, sites = chunk(task, table.shape[1], SITES)
    for parity in range(2):
        s, c, d = out[block], left[block, 1 - parity], right[block, 1 - parity]
        for site in sites:
            k, a, b = table[parity, site], left[block, parity, site], right[block, parity, site]
            _staple_x(s[k[0, 2]], a, b, across(c, k[0, 0], turns), across(d, k[0, 0], turns))
            _staple_y(s[k[1, 2]], a, b, across(c, k[1, 0], turns), across(d, k[1, 0], turns))
            if len(k) == 4:
                _staple_z(s[k[2, 2]], a, b, across(c, k[2, 0], turns), across(d, k[2, 0], turns))
                _staple_t(s[k[3, 2]], a, b, across(c, k[3, 0], turns), across(d, k[3, 0], turns))

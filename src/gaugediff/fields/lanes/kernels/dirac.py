"""The hopping term and its staples. `fields.spinors` states the formulas."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.lowering import inlined
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.scratch import draft, finish
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.tracing import formula
from gaugediff.fields.lanes.compiler.values import Complex, Matrix, Real, colours, sum_of_products
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.targets import by_target
from gaugediff.fields.lanes.layout.tasks import chunk, tasks_in
from gaugediff.fields.lanes.layout.tiling import Tiling, turns
from gaugediff.fields.spinors import gamma_blocks

SITES = 128  # of a task
UNMIXED = np.empty(0, np.float32)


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

    @inlined
    def hop_along(out: Any, psi: Array, u: Array, k: Array, turns: Array) -> None:
        ahead, behind = across(psi, k[mu, 0], turns), across(psi, k[mu, 1], turns)
        add(out, ahead, behind, u[k[mu, 2]], across(u, k[mu, 3], turns))

    return hop_along


def _staple_along(mu: int) -> Callable[..., Any]:
    def store_staple(out: Cell, left: Cell, right: Cell, left_ahead: Cell, right_ahead: Cell) -> None:
        n = colours(out.size)
        factors = [
            (_projected(ahead, n, upper, lower, -unit), _projected(here, n, upper, lower, unit))
            for upper, lower, unit in _pairs(left, n, mu)
            for ahead, here in ((right_ahead, left), (left_ahead, right))
        ]
        if factors:
            out.store(Matrix.of(n, lambda i, j: sum_of_products([(a[i], b[j].conj()) for a, b in factors])))

    store_staple.__name__ += str(mu)
    return formula(store_staple)


_hop_x, _hop_y, _hop_z, _hop_t = map(_hop_along, range(4))
_staple_x, _staple_y, _staple_z, _staple_t = map(_staple_along, range(4))


@inlined
def hop_to(out: Any, psi: Array, u: Array, k: Array, turns: Array) -> None:
    """One site, given its row of `tables.hops`."""
    _hop_x(out, psi, u, k, turns)
    _hop_y(out, psi, u, k, turns)
    if len(k) == 4:
        _hop_z(out, psi, u, k, turns)
        _hop_t(out, psi, u, k, turns)


@formula
def mix(out: Cell, own: Cell, a: Real, b: Real, c: Real, d: Real, sign: Real) -> None:
    """(a + i b) own + (c + i d) out. The lower spins get `sign` times the conjugate factors."""
    factors = [(Complex(a, b), Complex(c, d)), (Complex(a, -b) * sign, Complex(c, -d) * sign)]
    for index in range(out.size // 2):
        first, second = factors[4 * index // out.size]
        out.put(index, (first * own.entry(index)).add_product(second, out.entry(index)))


@lru_cache(256)  # a GPU gets each array once
def mixing(own: complex = 0, hopped: complex = 1, sign: int = 1) -> np.ndarray:
    """The five numbers of `mix`."""
    return np.array([own.real, own.imag, hopped.real, hopped.imag, sign], np.float32)


@Kernel
def hop(
    task: int, out: Array, psi: Array, own: Array, field: Array, table: Array, turns: Array, w: Array
) -> None:
    """Hops `psi`, and given `w` `mix`es the result with `own`. A spinor's row is one source of one block."""
    row, sites = chunk(task, len(table), SITES)
    u = field[row // (len(out) // len(field))]
    for site in sites:
        total = draft(out[row, site])
        hop_to(total, psi[row], u, table[site], turns)
        if len(w):
            mix(total, own[row, site], w[0], w[1], w[2], w[3], w[4])
        finish(out[row, site], total)


@by_target
def hopping(out: Array, psi: Array, u: Array, table: np.ndarray, turns: np.ndarray | None) -> Call:
    """The hopping term alone."""
    return hop.bind(len(out) * tasks_in(out, len(table), SITES), out, psi, psi, u, table, turns, UNMIXED)


@Kernel
def _staples(
    task: int,
    out: Array,
    left: Array,
    right: Array,
    far_left: Array,
    far_right: Array,
    table: Array,
    turns: Array,
) -> None:
    """`spinors.hop_staples` for gamma_5 `left`, on the links from one parity to the far one."""
    block, sites = chunk(task, len(table), SITES)
    s, c, d = out[block], far_left[block], far_right[block]
    for site in sites:
        k, a, b = table[site], left[block, site], right[block, site]
        _staple_x(s[k[0, 2]], a, b, across(c, k[0, 0], turns), across(d, k[0, 0], turns))
        _staple_y(s[k[1, 2]], a, b, across(c, k[1, 0], turns), across(d, k[1, 0], turns))
        if len(k) == 4:
            _staple_z(s[k[2, 2]], a, b, across(c, k[2, 0], turns), across(d, k[2, 0], turns))
            _staple_t(s[k[3, 2]], a, b, across(c, k[3, 0], turns), across(d, k[3, 0], turns))


@Replayed
def schur_staples(
    out: Tensor,
    work: Tensor,
    spinor: Tensor,
    direct: Tensor,
    links: Tensor,
    tiling: Tiling,
    kappa: float,
    a: complex,
) -> list[Call]:
    """`physics.determinant.schur_staples`, with three spinors of `work` space. It keeps y as gamma_5 y."""
    (x, own, u, s), (x_odd, y, y_odd) = map(rows, (spinor, direct, links, out)), map(rows, work)
    (even, odd), lanes = tables.hops(tiling), turns(tiling)
    tasks = len(x) * tasks_in(x, len(even), SITES)
    return [
        hop.bind(tasks, x_odd, x, x, u, odd, lanes, mixing(hopped=1 / a)),
        hop.bind(tasks, y, x_odd, own, u, even, lanes, mixing(1, -(kappa**2), -1)),
        hop.bind(tasks, y_odd, y, y, u, odd, lanes, mixing(hopped=1 / a.conjugate())),
        _staples.bind(tasks, s, y, x, y_odd, x_odd, even, lanes),
        _staples.bind(tasks, s, y_odd, x_odd, y, x, odd, lanes),
    ]

"""Sums over plaquettes, link by link.

A CPU walks through plaquettes and adds to their four links, which saves products but needs long tasks. Here a
warp gathers all terms of one link in its registers, and writes once.
"""

import math

from gaugediff.fields.lanes.compiler.formulas import (
    add_to,
    clear,
    load,
    normalised_trace,
    plus_product,
    store,
)
from gaugediff.fields.lanes.compiler.groups import algebra, exp
from gaugediff.fields.lanes.compiler.launch import Array, Kernel, cells, numbers_of
from gaugediff.fields.lanes.compiler.scratch import spare_cell
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import Matrix, Phase, Real, where
from gaugediff.fields.lanes.kernels import plaquettes, trajectory, weighted
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.neighbours import across, link_staples, staple
from gaugediff.fields.lanes.layout.targets import WARPS
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_in
from gaugediff.fields.lanes.layout.tiling import Tiling, turns


def _by_links(kernel: Kernel, count: int, tiling: Tiling, *arguments: Array) -> Call:
    """For `count` rows."""
    table = tables.staples(tiling)
    return kernel.bind(count * tasks_in(arguments[0], len(table)), *arguments, table, turns(tiling))


@Kernel
def staples(task: int, out: Array, field: Array, channels: int, table: Array, turns: Array) -> None:
    row, links = chunk(task, len(table), CHUNK)
    own, total = divmod(row, channels), spare_cell(field)
    for link in links:
        clear(total)
        link_staples(total, field[own], table[link], turns, table[link])
        store(out[own][link], total)


@WARPS.replaces(plaquettes.summing)
def _summing(out: Array, field: Array, channels: int, tiling: Tiling) -> Call:
    return _by_links(staples, len(out) * channels, tiling, out, field, channels)


@Kernel
def staples_backward(
    task: int, out: Array, field: Array, direction: Array, channels: int, table: Array, turns: Array
) -> None:
    """As `plaquettes.staples_backward`, by the product rule on a b^† c^† and on (e d)^† f."""
    row, links = chunk(task, len(table), CHUNK)
    own = divmod(row, channels)
    g, u, h = out[own], field[own], direction[own]
    for link in links:
        change = load(adjoint(g[link]))
        for plane in range(table.shape[1]):
            k = table[link, plane]
            a, b = across(u, k[0], turns), adjoint(across(u, k[1], turns))
            dx = plus_product(across(h, k[0], turns) @ b, a, adjoint(across(h, k[1], turns)))
            change = plus_product(plus_product(change, a @ b, adjoint(h[k[2]])), dx, adjoint(u[k[2]]))
            d, e = across(u, k[3], turns), across(u, k[4], turns)
            dx = plus_product(across(h, k[4], turns) @ d, e, across(h, k[3], turns))
            change = plus_product(change, adjoint(e @ d), across(h, k[5], turns))
            change = plus_product(change, adjoint(dx), across(u, k[5], turns))
        store(g[link], adjoint(change))


@WARPS.replaces(plaquettes.adding_gradient)
def _adding_gradient(out: Array, field: Array, direction: Array, channels: int, tiling: Tiling) -> Call:
    return _by_links(staples_backward, len(out) * channels, tiling, out, field, direction, channels)


@Kernel
def weighted_staples(task: int, out: Array, field: Array, weights: Array, table: Array, turns: Array) -> None:
    row, links = chunk(task, len(table), CHUNK)
    u, total = field[row], spare_cell(field)
    for link in links:
        clear(total)
        for index in range(2 * table.shape[1]):
            term = staple(u, table[link], index, turns)
            add_to(total, term * weighted.weight_of(normalised_trace(u[link] @ term), weights[row]))
        store(out[row, link], total)


@WARPS.replaces(weighted.weighting)
def _weighting(out: Array, field: Array, weights: Array, tiling: Tiling) -> Call:
    return _by_links(weighted_staples, len(out), tiling, out, field, weights)


@Kernel
def leapfrog_step(
    task: int,
    out: Array,
    kicked: Array,
    field: Array,
    momenta: Array,
    step: Array,
    kick: float,
    drift: float,
    phase: Phase,
    table: Array,
    turns: Array,
) -> None:
    """A kick and a move, by these multiples of the `step`. `kicked` may be the `momenta`."""
    row, links = chunk(task, len(table), CHUNK)
    u, total = field[row], spare_cell(field)
    for link in links:
        clear(total)
        if kick:
            link_staples(total, u, table[link], turns, table[link])
        p = algebra(plus_product(momenta[row, link], u[link] * (step[row] * kick), total), phase)
        store(kicked[row, link], p)
        store(out[row, link], exp(p * (step[row] * drift), phase) @ u[link])


@WARPS.replaces(trajectory.factors_for)
def _factors_for(step: Array, coupling: float) -> Array:
    return numbers_of(step)


@WARPS.replaces(trajectory.stepping)
def _stepping(links: Array, a: trajectory.Arrays, how: trajectory.Dynamics) -> list[Call]:
    """Other warps still read the old links, so two arrays take turns, and the last step writes to `moved`."""
    u, p, kicked, calls = rows(links), rows(a.momenta), rows(a.kicked), list[Call]()
    for left in reversed(range(how.steps + 1)):
        out = rows(a.scratch if left % 2 else a.moved)
        shares = -how.coupling if calls else 0.0, 1.0 if calls and left else 0.5
        given = out, kicked, u, p, cells(a.factors), *shares, how.phase
        calls.append(_by_links(leapfrog_step, len(u), how.tiling, *given))
        u, p = out, kicked
    return calls


@formula
def _if_short(step: Matrix, most: Real) -> Matrix:
    return step * where(step.inner(step).re > most * most, most.constant(math.nan), most.constant(1))


@Kernel
def move(task: int, out: Array, u: Array, a: Array, factor: Array, most: float, phase: Phase) -> None:
    """`basic.move` with no flag to wait for. A longer step gives NaN, as it does with torch on a GPU."""
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], exp(_if_short(a[row, link] * factor[row], most), phase) @ u[row, link])

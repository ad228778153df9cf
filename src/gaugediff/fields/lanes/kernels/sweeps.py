"""Kernels that update the links of `order` one after another, in place, and `size` of them in a task."""

from collections.abc import Callable
from itertools import combinations

from gaugediff.fields.lanes.compiler.elementary import log, on_circle, uniform
from gaugediff.fields.lanes.compiler.formulas import (
    accumulate,
    add_in_double,
    add_to,
    conj,
    dot,
    load,
    normalised_trace,
    store,
)
from gaugediff.fields.lanes.compiler.groups import algebra, determinant, exp
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.memory import Cell
from gaugediff.fields.lanes.compiler.scratch import spare_cell
from gaugediff.fields.lanes.compiler.tracing import adjoint, formula
from gaugediff.fields.lanes.compiler.values import (
    Complex,
    Matrix,
    Phase,
    Real,
    repeat_while,
    sum_of_products,
    where,
)
from gaugediff.fields.lanes.layout.neighbours import across, link_staples, staple
from gaugediff.fields.lanes.layout.tasks import chunk

Quaternion = tuple[Complex, Complex]  # the first row of an SU(2) matrix


def _rotate_subgroups(u: Cell, loop: Cell, rotation: Callable[[Quaternion, Real], Quaternion]) -> None:
    """Multiply U, and with it U S, by an element of each SU(2) subgroup in turn."""
    n = u.value.n
    for i, j in combinations(range(n), 2):
        w = loop.value
        p, q = (w[i, i] + w[j, j].conj()) * 0.5, (w[i, j] - w[j, i].conj()) * 0.5
        size = (p.norm2() + q.norm2() + 1e-30).sqrt()
        inverse = 1 / size
        a, b = rotation(((p.conj() + 1e-15) * inverse, -q * inverse), size)
        for cell in (u, loop):
            m = cell.value
            rows = {
                i: [sum_of_products([(a, m[i, k]), (b, m[j, k])]) for k in range(n)],
                j: [sum_of_products([(-b.conj(), m[i, k]), (a.conj(), m[j, k])]) for k in range(n)],
            }
            for row, entries in rows.items():
                for index, part in enumerate(part for entry in entries for part in entry.parts()):
                    cell.write(2 * n * row + index, part.vector)


def _times(x: Quaternion, y: Quaternion) -> Quaternion:
    return (x[0] * y[0]).add_product(-x[1], y[1].conj()), (x[0] * y[1]).add_product(x[1], y[0].conj())


def _gap(state: Cell, alpha: Real, sphere: int) -> Real:
    """1 - x_0 for the density exp(alpha x_0) on the 1-sphere or the 3-sphere, by Wood's rejection method."""
    b = sphere / (alpha * 2 + (alpha * alpha * 4 + sphere**2).sqrt())
    mode = b * 2 / (b + 1)

    def propose(*_: Real) -> list[Real]:
        radius = uniform(state).sqrt() if sphere == 3 else 1.0
        z = abs(on_circle(state).re * radius + 1) * 0.5
        gap = b * z * 2 / (1 - z + b * z)
        ratio = (mode + gap - mode * gap) / (mode * (2 - mode))
        return [log(uniform(state)) - alpha * (mode - gap) - log(ratio) * sphere, gap]

    return repeat_while(lambda excess, _: excess > 0, propose, alpha.constant(1), alpha.constant(0))[1]


def _thermal(state: Cell, alpha: Real) -> Quaternion:
    """Density exp(alpha x_0) on SU(2)."""
    gap = _gap(state, alpha, 3)
    radius, height = abs(gap * (2 - gap)).sqrt(), uniform(state) * 2 - 1
    return Complex(1 - gap, radius * height), on_circle(state) * (radius * abs(1 - height * height).sqrt())


def _thermal_phase(state: Cell, alpha: Real) -> Complex:
    gap = _gap(state, alpha, 1)
    sine = abs(gap * (2 - gap)).sqrt()
    return Complex(1 - gap, where(uniform(state) > 0.5, sine, -sine))


def _turn_phase(u: Cell, loop: Cell, turn: Callable[[Complex, Real], Complex]) -> None:
    """Multiply U by a phase. This comes last, so U S is left behind."""
    total = loop.value.trace() + 1e-15
    size = (total.norm2() + 1e-30).sqrt()
    u.store(u.value * turn(total.conj() * (1 / size), size))


@formula
def _heat(u: Cell, loop: Cell, state: Cell, coupling: Real, phase: Phase) -> None:
    _rotate_subgroups(u, loop, lambda centre, size: _times(_thermal(state, coupling * size * 2), centre))
    if phase is not None:
        _turn_phase(u, loop, lambda centre, size: _thermal_phase(state, coupling * size) * centre)


@formula
def _reflect(u: Cell, loop: Cell, phase: Phase) -> None:
    _rotate_subgroups(u, loop, lambda centre, _: _times(centre, centre))
    if phase is not None:
        _turn_phase(u, loop, lambda centre, _: centre * centre)


@Kernel
def subgroup_sweep(
    task: int,
    field: Array,
    order: Array,
    size: int,
    table: Array,
    turns: Array,
    state: Array,
    paths: Array,
    coupling: float,
    share: float,
    heat: bool,
    phase: Phase,
) -> None:
    """`paths` are those of `tables.rectangles`, which count `share` as much as plaquettes, or none."""
    row, indices = chunk(task, len(order), size)
    u, loop = field[row], spare_cell(field)
    for index in indices:
        link = order[index]
        link_staples(loop, u, table[link], turns, table[order[min(index + 1, len(order) - 1)]])
        for path in range(paths.shape[1]):
            product = load(u[0])
            for place, step in enumerate(paths[link, path]):
                cell = across(u, max(step, ~step), turns)
                factor = load(cell) if step >= 0 else load(adjoint(cell))
                product = product @ factor if place else factor
            add_to(loop, product * share)
        store(loop, u[link] @ loop)
        if heat:
            _heat(u[link], loop, state[row, indices.start // size], coupling, phase)
        else:
            _reflect(u[link], loop, phase)


@formula
def _shaped_noise(log_jacobian: Cell, noise: Matrix, loop: Matrix, stiffness: Real, phase: Phase) -> Matrix:
    hermitian = (loop + loop.H) * (stiffness * -0.25)
    mean = hermitian.trace().re / loop.n
    scale = mean + (mean * mean + 1).sqrt()
    total = log(scale) * (loop.n**2 - (phase is None))
    if loop.n == 3 and phase is None:
        m = (hermitian - mean) * 0.5
        noise = noise + algebra(m @ noise, phase) * 2
        roots = determinant(-m + 1).re
        total = total + log(abs(roots * roots * (1 - dot(m, m) * (2 / 3))))
    add_in_double(log_jacobian, total)
    return noise * scale


@Kernel
def guided_move(
    task: int,
    field: Array,
    order: Array,
    size: int,
    table: Array,
    turns: Array,
    steps: Array,
    log_jacobian: Array,
    noises: Array,
    stiffness: Array,
    phase: Phase,
) -> None:
    """`steps` holds the drift on entry, and the whole step on return."""
    row, indices = chunk(task, len(order), size)
    u, loop, step, total = field[row], spare_cell(field), steps[row], log_jacobian[row, indices.start // size]
    for index in indices:
        link = order[index]
        link_staples(loop, u, table[link], turns, table[order[min(index + 1, len(order) - 1)]])
        store(loop, u[link] @ loop)
        noise = _shaped_noise(total, noises[row, link], loop, stiffness[row], phase)
        store(step[link], algebra(step[link] + noise - loop * stiffness[row], phase))
        store(u[link], exp(step[link], phase) @ u[link])


@formula
def _bend(log_jacobian: Cell, noise: Cell, loop: Matrix, k1: Real, k2: Real, phase: Phase) -> None:
    det, xi, turned = k1.constant(1), noise.value, loop * Complex(k1.constant(0), k1.constant(1))
    for m, c in ((loop, (k2 + k1) / (2 * loop.n)), (turned, (k2 - k1) / (2 * loop.n))):
        a = algebra(m, phase)
        xi, det = algebra(xi + a * (c * dot(a, xi)), phase), det * (c * dot(a, a) + 1)
    noise.store(xi)
    add_in_double(log_jacobian, log(abs(det)))


@Kernel
def curved_move(
    task: int,
    field: Array,
    order: Array,
    size: int,
    table: Array,
    turns: Array,
    steps: Array,
    log_jacobian: Array,
    noises: Array,
    weights: Array,
    phase: Phase,
) -> None:
    row, indices = chunk(task, len(order), size)
    u, step, k, total = field[row], steps[row], weights[row], log_jacobian[row, indices.start // size]
    loops, noise = spare_cell(field), spare_cell(field)
    for index in indices:
        link = order[index]
        store(noise, noises[row, link])
        for term in range(2 * table.shape[1]):
            loop = u[link] @ staple(u, table[link], term, turns)
            z = normalised_trace(loop)
            accumulate(loops, loop * (z * k[1] + conj(z) * k[2] + k[0]), term == 0)
            _bend(total, noise, loop, k[1], k[2], phase)
        store(step[link], algebra(step[link] + _shaped_noise(total, noise, loops, 1.0, phase) - loops, phase))
        store(u[link], exp(step[link], phase) @ u[link])

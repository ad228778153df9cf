"""Kernels that update one link after another, in place."""

from collections.abc import Callable
from itertools import combinations

from gaugediff.fields.lanes.elementary import log, on_circle, uniform
from gaugediff.fields.lanes.formulas import add_in_double, add_staples, algebra, determinant, dot, exp, store
from gaugediff.fields.lanes.kernels import Array
from gaugediff.fields.lanes.launch import Kernel
from gaugediff.fields.lanes.tracing import formula
from gaugediff.fields.lanes.values import Cell, Complex, Matrix, Real, repeat_while, sum_of_products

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


def _thermal(state: Cell, alpha: Real) -> Quaternion:
    """Density exp(alpha x_0) on SU(2), by Wood's rejection method for von Mises-Fisher distributions."""
    b = 3 / (alpha * 2 + (alpha * alpha * 4 + 9).sqrt())
    mode = b * 2 / (b + 1)

    def propose(*_: Real) -> list[Real]:
        z = (uniform(state).sqrt() * on_circle(state).re + 1) * 0.5
        gap = b * z * 2 / (1 - z + b * z)  # 1 - x_0
        ratio = (mode + gap - mode * gap) / (mode * (2 - mode))
        return [log(uniform(state)) - alpha * (mode - gap) - log(ratio) * 3, gap]

    gap = repeat_while(lambda excess, _: excess > 0, propose, alpha.constant(1), alpha.constant(0))[1]
    radius, height = abs(gap * (2 - gap)).sqrt(), uniform(state) * 2 - 1
    return Complex(1 - gap, radius * height), on_circle(state) * (radius * abs(1 - height * height).sqrt())


@formula
def _heat(u: Cell, loop: Cell, state: Cell, coupling: Real) -> None:
    _rotate_subgroups(u, loop, lambda centre, size: _times(_thermal(state, coupling * size * 2), centre))


@formula
def _reflect(u: Cell, loop: Cell) -> None:
    _rotate_subgroups(u, loop, lambda centre, _: _times(centre, centre))


@Kernel
def subgroup_sweep(
    row: int, field: Array, loops: Array, state: Array, table: Array, coupling: float, heat: bool
) -> None:
    u, loop = field[row], loops[row]
    for link in range(len(u)):
        for plane, k in enumerate(table[link]):
            add_staples(loop, plane == 0, u[k[0]], u[k[1]], u[k[2]], u[k[3]], u[k[4]], u[k[5]])
        store(loop, u[link] @ loop)
        if heat:
            _heat(u[link], loop, state[row], coupling)
        else:
            _reflect(u[link], loop)


@formula
def _shaped_noise(log_jacobian: Cell, noise: Matrix, loop: Matrix, stiffness: Real) -> Matrix:
    hermitian = (loop + loop.H) * (stiffness * -0.25)
    mean = hermitian.trace().re / loop.n
    scale = mean + (mean * mean + 1).sqrt()
    total = log(scale) * (loop.n**2 - 1)
    if loop.n == 3:
        m = (hermitian - mean) * 0.5
        noise = noise + algebra(m @ noise) * 2
        roots = determinant(-m + 1).re
        total = total + log(abs(roots * roots * (1 - dot(m, m) * (2 / 3))))
    add_in_double(log_jacobian, total)
    return noise * scale


@Kernel
def guided_move(
    row: int,
    field: Array,
    steps: Array,
    log_jacobian: Array,
    loops: Array,
    noises: Array,
    stiffness: Array,
    table: Array,
    order: Array,
) -> None:
    """`steps` holds the drift on entry, and the whole step on return."""
    u, loop, step = field[row], loops[row], steps[row]
    for link in order:
        for plane, k in enumerate(table[link]):
            add_staples(loop, plane == 0, u[k[0]], u[k[1]], u[k[2]], u[k[3]], u[k[4]], u[k[5]])
        store(loop, u[link] @ loop)
        noise = _shaped_noise(log_jacobian[row], noises[row, link], loop, stiffness[row])
        store(step[link], algebra(step[link] + noise - loop * stiffness[row]))
        store(u[link], exp(step[link]) @ u[link])

"""Steps of molecular dynamics, of the forward process and of the reverse ODE."""

from gaugediff.fields.lanes.compiler import groups
from gaugediff.fields.lanes.compiler.formulas import accumulate, add_in_double, dot, store
from gaugediff.fields.lanes.compiler.groups import algebra, exp
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.values import Phase
from gaugediff.fields.lanes.layout.tasks import CHUNK, STREAM, chunk


@Kernel
def kick(task: int, staples: Array, u: Array, p: Array, factor: Array, add: bool, phase: Phase) -> None:
    """Overwrites the staples with p + factor algebra(U S)."""
    row, links = chunk(task, u.shape[1], CHUNK)
    for link in links:
        change = algebra(u[row, link] @ staples[row, link], phase) * factor[row]
        store(staples[row, link], algebra(p[row, link], phase) + change if add else change)


@Kernel
def distance_from_group(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, m.shape[1], CHUNK)
    for link in links:
        miss = groups.orthonormalise(m[row, link], phase) - m[row, link]
        add_in_double(out[task], dot(miss, miss))


@Kernel
def random_walk(
    task: int, out: Array, total: Array, u: Array, states: Array, factors: Array, phase: Phase
) -> None:
    row, links = chunk(task, out.shape[1], STREAM)
    for link in links:
        store(out[row, link], u[row, link])
        for k in range(factors.shape[1]):
            step = groups.gaussian(u[row, link], states[task, k], phase) * factors[row, k]
            accumulate(total[row, link], step, k == 0)
            store(out[row, link], exp(step, phase) @ out[row, link])


@Kernel
def kinetic_step(
    task: int,
    out: Array,
    momenta: Array,
    u: Array,
    p: Array,
    score: Array,
    noise: Array,
    kick: float,
    kept: float,
    drift: float,
    transport: float,
    phase: Phase,
) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        kicked = p[row, link] + score[row, link] * kick
        store(momenta[row, link], kicked * kept + noise[row, link] * (1 - kept**2) ** 0.5)
        store(out[row, link], score[row, link] * transport + (kicked + momenta[row, link]) * (drift / 2))
    for link in links:
        store(out[row, link], exp(out[row, link], phase) @ u[row, link])


@Kernel
def runge_kutta_stage(
    task: int,
    out: Array,
    sums: Array,
    start: Array,
    total: Array,
    step: Array,
    stage: Array,
    ahead: float,
    weight: float,
    phase: Phase,
) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        slope = step[row, link] @ stage[row, link]
        store(sums[row, link], total[row, link] + slope * weight)
        store(out[row, link], start[row, link] + slope * ahead)
        store(out[row, link], groups.project_group(out[row, link], phase))

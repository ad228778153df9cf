"""Molecular dynamics in Wilson's action, as one replay of all its kernels."""

from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.values import Phase
from gaugediff.fields.lanes.kernels import basic, leapfrog, plaquettes
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.tasks import tasks_of
from gaugediff.fields.lanes.layout.tiling import Tiling, turns


@Replayed
def integrate(
    moved: Tensor,
    kicked: Tensor,
    scratch: Tensor,
    kinetic: Tensor | None,
    loops: Tensor | None,
    links: Tensor,
    momentum: Tensor,
    factors: Tensor,
    tiling: Tiling,
    phase: Phase,
    steps: int,
) -> list[Call]:
    """`factors` are the step, its half, and the kick's factor.

    Given sums (2, blocks, tasks, 1, lanes), it adds |P|^2 to `kinetic` and the plaquettes to `loops`, before
    and after, and makes the links unitary again.
    """
    (u, p, sums, *given), tasks = map(rows, (moved, kicked, scratch, links, momentum)), tasks_of(links)
    whole, half, kick = cells(factors)
    force = leapfrog.add_loops.bind(*tables.by_plaquettes(tiling, sums, u, phase))
    inner, last = (leapfrog.kick_and_move.bind(tasks, u, p, sums, kick, x, phase) for x in (whole, half))
    calls = [
        leapfrog.begin.bind(tasks, u, p, sums, *given, half, phase),
        *[force, inner] * (steps - 1),
        force,
        last,
    ]
    if kinetic is None or loops is None:
        return calls
    walk, energies = (tables.plaquettes(tiling), turns(tiling)), []
    for squares, traces, (field, momenta) in zip(cells(kinetic), cells(loops), (given, (u, p)), strict=True):
        energies += [
            basic.inner.bind(squares.size, squares.ravel(), momenta, momenta),
            plaquettes.total.bind(traces.size, traces.ravel(), field, *walk),
        ]
    return [*energies[:2], *calls, basic.orthonormalise.bind(tasks, u, u, phase), *energies[2:]]

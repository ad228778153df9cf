"""Molecular dynamics and HMC in Wilson's action, each as one replay of all its kernels."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.launch import Array, cells
from gaugediff.fields.lanes.compiler.replay import Replayed
from gaugediff.fields.lanes.compiler.threads import Call
from gaugediff.fields.lanes.compiler.values import Phase
from gaugediff.fields.lanes.kernels import basic, leapfrog, plaquettes
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import rows
from gaugediff.fields.lanes.layout.targets import by_target
from gaugediff.fields.lanes.layout.tasks import tasks_of
from gaugediff.fields.lanes.layout.tiling import Tiling, turns


class Dynamics(NamedTuple):
    tiling: Tiling
    phase: Phase
    coupling: float
    steps: int


class Arrays(NamedTuple):
    """The momenta may be `kicked`, which then changes in place."""

    links: Tensor
    momenta: Tensor
    moved: Tensor
    kicked: Tensor
    scratch: Tensor
    factors: Tensor
    """Those of `factors_for`."""
    kinetic: Tensor
    """Doubles (2, blocks, tasks, 1, lanes), to which |P|^2 is added before and after."""
    loops: Tensor
    """The same for the plaquettes."""


@by_target
def factors_for(step: Array, coupling: float) -> Tensor:
    """For each lane: the step, its half, the kick's factor, and 1."""
    each = step.view(np.float32).reshape(len(step), 1, -1)
    factors = np.multiply.outer(np.array([1, 0.5, -coupling, 0], np.float32), each)
    factors[-1] = 1
    return torch.from_numpy(factors)


@by_target
def stepping(_: Tensor, a: Arrays, how: Dynamics) -> list[Call]:
    """The leapfrog steps, on the target of the links."""
    (links, momenta, u, p, sums), (whole, half, kick, _) = map(rows, a[:5]), cells(a.factors)
    tasks = tasks_of(a.links)
    force = leapfrog.add_loops.bind(*tables.by_plaquettes(how.tiling, sums, u, how.phase))
    first = leapfrog.begin.bind(tasks, u, p, sums, links, momenta, half, how.phase)
    inner = leapfrog.kick_and_move.bind(tasks, u, p, sums, kick, whole, False, how.phase)
    last = leapfrog.kick_and_move.bind(tasks, u, p, sums, kick, half, True, how.phase)
    return [first, *[force, inner] * (how.steps - 1), force, last]


def _trajectory(a: Arrays, how: Dynamics) -> list[Call]:
    def energy(when: int, links: Tensor, momenta: Tensor) -> list[Call]:
        squares, traces = cells(a.kinetic)[when].ravel(), cells(a.loops)[when].ravel()
        walk = tables.plaquettes(how.tiling), turns(how.tiling)
        return [
            basic.inner.bind(len(squares), squares, rows(momenta), rows(momenta)),
            plaquettes.total.bind(len(traces), traces, rows(links), *walk),
        ]

    unitary = basic.orthonormalise.bind(tasks_of(a.moved), rows(a.moved), rows(a.moved), how.phase)
    return [
        *energy(0, a.links, a.momenta),
        *stepping(a.links, a, how),
        unitary,
        *energy(1, a.moved, a.kicked),
    ]


@Replayed
def integrate(*arguments: Any) -> list[Call]:
    """Of `Arrays` and `Dynamics`."""
    return stepping(arguments[0], Arrays(*arguments[:-1]), arguments[-1])


@Replayed
def propose(*arguments: Any) -> list[Call]:
    """The same. It also makes the links unitary again, and sums the energies."""
    return _trajectory(Arrays(*arguments[:-1]), arguments[-1])


@Replayed
def propose_afresh(states: Tensor, *arguments: Any) -> list[Call]:
    """`propose` with new momenta, which are drawn into `kicked`."""
    a, how = Arrays(*arguments[:-1]), arguments[-1]
    noise = basic.gaussian.bind(len(states), rows(a.kicked), states, cells(a.factors)[-1], how.phase)
    return [noise, *_trajectory(a._replace(momenta=a.kicked), how)]

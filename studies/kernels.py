"""The benchmark's tables for more colours, and for each kernel's share of the machine's rate."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

import gaugediff
from gaugediff.diffusion.model import build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lanes.compiler.launch import cells
from gaugediff.fields.lanes.compiler.threads import Call, run
from gaugediff.fields.lanes.kernels import dirac, layer, layer_backward, leapfrog, plaquettes
from gaugediff.fields.lanes.layout import tables
from gaugediff.fields.lanes.layout.arrays import allocate, rows, to_lanes
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, chunks, tasks_of
from gaugediff.fields.lanes.layout.tiling import tiled
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.montecarlo.hmc import HMC
from studies.timing import interleave, matrix_product, repeated

_BATCH, _CHANNELS = 32, 4
_PRODUCT, _SCALED = 198, 36  # operations of an SU(3) product, and of adding a real multiple of a matrix


def _jobs(theory: gaugediff.Theory, backend: Backend) -> dict[str, Callable[[], object]]:
    rng, network = generator(0), {"name": "conv", "channels": [2, 4, 4]}
    links, model = (
        backend.haar(theory.group, theory.lattice, _BATCH, rng),
        build_model(theory, network, {"name": "paper"}, backend),
    )
    return {
        "HMC": partial(HMC(theory).update, links, rng),
        "Heat bath": partial(HeatBath(theory).update, links, rng),
        "Score": partial(torch.no_grad()(model), 0.5, links),
    }


def more_colours(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """Cells: the time on the kernels, and how many times faster that is than on torch."""
    yield "Theory", "HMC trajectory (ms)", "Heat bath (ms)", "Score (ms)"
    for group, lattice in (
        ("u3", "16x16"),
        ("su4", "16x16"),
        ("su4", "4x4x4x4"),
        ("su8", "16x16"),
    ):
        theory, found = gaugediff.Theory(group, lattice, 0.7 * int(group[-1]) ** 2), []
        for pair in zip(*(_jobs(theory, Backend(name)).values() for name in ("numba", "torch")), strict=True):
            fast, slow = interleave(
                dict(zip("ab", map(repeated, pair), strict=True)), min(options.rounds, 3)
            ).values()
            found.append(f"{1e3 * np.median(fast):.3g} ({np.median(slow / fast):.0f})")
        yield f"{theory.group} {theory.lattice}", *found


def _calls(lattice: Lattice) -> dict[str, tuple[Call, float]]:
    """Each kernel's call, and its operations for one configuration: matrix products and mixing alone."""
    field, tiling, c = Backend().haar(SU(3), lattice, _BATCH, generator(0)), tiled(lattice, 1), _CHANNELS
    (blocks, *_, width), links, planes = field.data.shape, lattice.links, lattice.plaquettes
    shapes = [*[(blocks, c, links + 1, 18)] * 5, (blocks, c, links, 1), *[(blocks, links, 18)] * 2]
    memory, (v, s, out, dv, h, factors, base, sums, *spinors) = allocate(
        field.data, [*shapes, *[(blocks, lattice.sites // 2, 24)] * 2]
    )
    memory.normal_(generator=generator(0))
    w, tasks = (
        to_lanes(torch.randn(_BATCH, c, 4, c, generator=generator(0)), width),
        blocks * chunks(links, LAYER_CHUNK),
    )
    dw, u, p = (
        np.zeros((tasks, c, 4, c), w.dtype),
        rows(field.data),
        cells(field.noise(generator(0)).data)[:, 0],
    )
    kick, drift = (to_lanes(torch.full((_BATCH,), x), width) for x in (0.0, 0.05))
    hops = *spinors, spinors[1], u, tables.hops(tiling)[0], None, dirac.UNMIXED
    backward = dv, h, base, dw, v, out, factors, v, s, base, w, *layer.counts(w, 3, True), True, True
    return {
        "Staples": (plaquettes.summing(s, v, c, tiling), c * planes * 6 * _PRODUCT),
        "Staples, backward": (
            plaquettes.adding_gradient(dv, v, out, c, tiling),
            c * planes * 14 * _PRODUCT,
        ),
        "Layer": (
            layer.mix.bind(tasks, out, factors, v, s, base, w, *layer.counts(w, 3, False)),
            links * c * 2 * (_PRODUCT + c * _SCALED),
        ),
        "Layer, backward": (
            layer_backward.mix_backward.bind(tasks, *backward),
            links * c * 5 * (_PRODUCT + c * _SCALED),
        ),
        "Leapfrog: plaquettes": (
            leapfrog.add_loops.bind(*tables.by_plaquettes(tiling, sums, u, None)),
            planes * 3.4 * _PRODUCT,
        ),
        "Leapfrog: kick and move": (
            leapfrog.kick_and_move.bind(tasks_of(field.data), u, p, sums, kick, drift, False, None),
            links * 3.3 * _PRODUCT,
        ),
        "Hopping term": (
            dirac.hop.bind(blocks * chunks(lattice.sites // 2, dirac.SITES), *hops),
            lattice.sites // 2 * 1320,
        ),
    }


def kernel_rates(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """For SU(3) on 4^4, beside NumPy's matrix product in the same round."""
    yield "Kernel", "GFLOP/s", "Share of the machine's rate"
    for name, (call, operations) in _calls(Lattice((4, 4, 4, 4))).items():
        timers = {
            "own": repeated(partial(run, [call] * 10), 10 * _BATCH * operations),
            "machine": matrix_product(),
        }
        own, machine = interleave(timers, options.rounds).values()
        yield name, f"{1e-9 / np.median(own):.0f}", f"{np.median(machine / own):.0%}"

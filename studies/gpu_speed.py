"""The benchmark's table for a GPU: both backends on that device, and the authors' code if it is given."""

import argparse
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.diffusion.model import build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.dirac import conjugate_gradients
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.theory import Theory
from studies import peers
from studies.timing import Timer, interleave, repeated

CASES = ("4x4x4x4", 32), ("8x8x8x8", 32), ("16x16x16x16", 1)
HIDDEN = [4, 4, 4, 4, 4]
_WORK = {
    "hmc": "HMC trajectory",
    "score": "Score",
    "train": "Training step",
    "heat bath": "Heat-bath update",
    "flow": "Flow to t = 0.04",
    "solver": "32 iterations of the solver",
}


def _timers(theory: Theory, batch: int, backend: Backend) -> dict[str, Timer]:
    rng = generator(0, device=backend.device)
    links = backend.haar(theory.group, theory.lattice, batch, rng)
    model = build_model(theory, {"name": "conv", "channels": HIDDEN}, {"name": "paper"}, backend)
    loss, adam = ScoreMatching(target="paper"), torch.optim.Adam(model.parameters())
    shape = batch, 1, theory.lattice.sites // 2, 4, 3
    source = torch.randn(shape, dtype=backend.dtype, device=backend.device, generator=rng)

    def train() -> None:
        adam.zero_grad()
        loss(model, links, rng)[0].mean().backward()
        adam.step()

    return {
        "hmc": repeated(lambda: HMC(theory).update(links, rng)),
        "score": repeated(torch.no_grad()(lambda: model(0.5, links))),
        "train": repeated(train),
        "heat bath": repeated(lambda: HeatBath(theory).update(links, rng)),
        "flow": repeated(lambda: wilson_flow(links, 0.04)),
        "solver": repeated(lambda: conjugate_gradients(links, source, 0.15, 1 + 0j, 0, 0, 32)),
    }


def _cells(timers: dict[str, Timer], rounds: int) -> list[str]:
    """A contender that does not fit in memory is left out."""
    for name, timer in list(timers.items()):
        try:
            timer()
        except torch.OutOfMemoryError:
            del timers[name]
    times = interleave(timers, rounds) if timers else {}
    cells = [f"{1e3 * np.median(times[x]):.4g}" if x in times else "" for x in ("numba", "torch", "peer")]
    pairs = ({"numba", name} <= times.keys() and times[name] / times["numba"] for name in ("torch", "peer"))
    return cells + ["" if ratios is False else f"{np.median(ratios):.1f}" for ratios in pairs]


def on_device(options: argparse.Namespace) -> Iterator[Sequence[object]]:
    """For SU(3) and the paper's network. Each time includes the wait for the device."""
    yield (
        "Batch",
        "Work",
        "numba (ms)",
        "torch (ms)",
        "lattice_ml (ms)",
        "Gain over torch",
        "Gain over lattice_ml",
    )
    for lattice, batch in CASES:
        theory, plain = Theory("su3", lattice, 6.0), Backend("torch", options.device)
        contenders = {
            name: _timers(theory, batch, Backend(name, plain.device)) for name in ("numba", "torch")
        }
        if options.peer:
            links = plain.haar(theory.group, theory.lattice, batch, generator(0, device=plain.device))
            contenders["peer"] = peers.lattice_ml_timers(theory, HIDDEN, links.unpack())
        for work, label in _WORK.items():
            timers = {name: own[work] for name, own in contenders.items() if work in own}
            yield f"{batch} of {lattice}", label, *_cells(timers, options.rounds)

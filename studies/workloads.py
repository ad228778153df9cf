"""The work that the benchmark times."""

import logging
import time
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

import gaugediff as gd
from gaugediff.diffusion.loss import ScoreMatching
from gaugediff.diffusion.ode import ODE
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.heatbath import HeatBath
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.dirac import conjugate_gradients
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.observables import evaluate, standard_observables
from gaugediff.training import EnsembleDataModule, ScoreModule
from studies.timing import Timer, repeated

HIDDEN = {2: [2, 4, 4], 4: [4, 4, 4, 4, 4]}
"""The paper's channels, by the dimension."""
WORK = {
    "hmc": "HMC trajectory",
    "score": "Score",
    "train": "Training step",
    "bare_step": "Training step without Lightning",
    "heat_bath": "Heat-bath update",
    "flow": "Wilson flow",
    "measurements": "Measurements",
    "solver": "Dirac solver",
}
"""The methods of `Case`, in words."""
_BARE: dict[str, Any] = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


class Stack(gd.nn.Network):
    """The paper's network as a user would write it."""

    def __init__(self, dimension: int) -> None:
        super().__init__()
        pairs = pairwise([1, *HIDDEN[dimension], 1])
        self.layers = torch.nn.ModuleList(gd.nn.GaugeLinkConv(a, b, dimension) for a, b in pairs)
        self.readout = gd.nn.Readout()

    def forward(self, t: Tensor, links: Field) -> Field:
        channels = links
        for layer in self.layers:
            channels = layer(t, channels)
        return self.readout(t, channels, links)


class _Clock(Callback):
    def __init__(self) -> None:
        self.ticks: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.ticks.append(time.perf_counter())


@dataclass
class Case:
    """A batch of configurations, and a network: by default the paper's."""

    theory: gd.Theory
    batch: int = 32
    backend: str = "numba"
    network: Any = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        self.rng, backend = generator(0, device=self.device), Backend(self.backend, self.device)
        self.links = backend.haar(self.theory.group, self.theory.lattice, self.batch, self.rng)

    @cached_property
    def _module(self) -> ScoreModule:
        network = self.network or {"name": "conv", "channels": HIDDEN[self.theory.lattice.dimension]}
        loss = {"target": "paper"}
        module = ScoreModule(self.theory, network, loss=loss, optimizer="adam", backend=self.backend, seed=0)
        module.logs_every_step = False  # as in the command
        module.model.to(self.device)
        return module

    def hmc(self) -> Timer:
        """With fermions from thermalised links, since they decide the solver's work."""
        algorithm, links = HMC(self.theory), self.links
        for index in range(15 if self.theory.fermions else 0):
            links = algorithm.warm_up(links, self.rng, index)
        return repeated(partial(algorithm.update, links, self.rng))

    def heat_bath(self) -> Timer:
        """From thermalised links, since they decide how often a draw is repeated."""
        algorithm, links = HeatBath(self.theory), self.links
        for _ in range(5):
            links = algorithm.update(links, self.rng)[0]
        return repeated(partial(algorithm.update, links, self.rng))

    def score(self) -> Timer:
        """With its share of the work of the ODE's integrator."""
        return repeated(torch.no_grad()(partial(ODE(steps=1), self._module.model, self.links, self.rng)), 4)

    def train(self) -> Timer:
        """Under Lightning, from one step's end to the next: reading, noising, both passes and Adam."""
        links = gd.generate(self.theory, 256, algorithm="heatbath", chains=16, seed=0)
        data = EnsembleDataModule(self.theory, links, 0, batch_size=self.batch, seed=0)
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)

        def timer() -> float:
            clock, steps = _Clock(), 2 if self.backend == "torch" else 12
            with warnings.catch_warnings(action="ignore"):  # Lightning's advice on loaders
                trainer = Trainer(accelerator="cpu", max_steps=steps, callbacks=[clock], **_BARE)
                trainer.fit(self._module, datamodule=data)
            return float(np.median(np.diff(clock.ticks)))

        return timer

    def bare_step(self) -> Timer:
        model = self._module.model
        loss, adam = ScoreMatching(target="paper"), torch.optim.Adam(model.parameters())

        def step() -> None:
            adam.zero_grad()
            loss(model, self.links, self.rng)[0].mean().backward()
            adam.step()

        return repeated(step)

    def flow(self) -> Timer:
        return repeated(partial(wilson_flow, self.links, 0.04))

    def measurements(self) -> Timer:
        names = [*standard_observables(self.theory.lattice), "topological_charge"]
        return repeated(partial(evaluate, self.links, names))

    def solver(self) -> Timer:
        """32 iterations, for SU(3) in four dimensions."""
        shape = self.batch, 1, self.theory.lattice.sites // 2, 4, 3
        source = torch.randn(shape, dtype=torch.complex64, device=self.device, generator=self.rng)
        return repeated(partial(conjugate_gradients, self.links, source, 0.15, 1 + 0j, 0, 0, 32))

    def timer(self, work: str) -> Timer:
        return getattr(self, work)()

    def for_a_link(self, work: str) -> Timer:
        timer = self.timer(work)
        return lambda: timer() / (self.batch * self.theory.lattice.links)


def su3(lattice: str) -> gd.Theory:
    return gd.Theory("su3", lattice, 6.0)

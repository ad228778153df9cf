"""Steps of a training on small random fields, which show its faults and its memory before any data exist."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.config.schema import Train
from gaugediff.experiment.runs.memory import require_trial_memory
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.fields.rehearsal import rehearsed
from gaugediff.fields.windows import Region, Window
from gaugediff.networks.sharing import evaluating
from gaugediff.storage.checkpoint import load_states
from gaugediff.training.models import seeded
from gaugediff.training.module import ScoreModule


@contextmanager
def _without_trace(module: ScoreModule) -> Iterator[None]:
    states = copy.deepcopy({key: holder.state_dict() for key, holder in module.holders.items()})
    with seeded(0, "rehearsal"), evaluating(module):
        yield
    load_states(states, module.holders)


def _shrunk(window: Window, part: Lattice) -> Window:
    """In about the same proportions, and with the same cuts."""
    extents = zip(window.whole.extents, window.part.extents, part.extents, strict=True)
    whole = [new if n == old else min(n, 8 * math.ceil(n * new / old / 8)) for n, old, new in extents]
    return Window(Lattice(tuple(whole)), part, window.margin)


def _arguments(module: ScoreModule, window: Window | None, lattice: Lattice, count: int) -> tuple[Any, ...]:
    """Those of the loss, for configurations or windows of this lattice."""
    model = module.model.on(lattice)
    inside: Any = None
    if window is not None:
        window = _shrunk(window, lattice)
        inside = window.inside
        if region := module.loss.region_for(on_whole := model.on(window.whole), window, count):
            model, inside, lattice, count = on_whole, Region(window, count, region.cuts, (0,)), region.part, 1
    rng = generator(0, device=model.backend.device)
    return model, model.backend.haar(model.theory.group, lattice, count, rng), rng, inside


def _window_of(settled: Settled[Train]) -> Window | None:
    data = settled.settings.data
    return Window(settled.theory.lattice, Lattice.parse(data.window), data.margin) if data.window else None


def _step(module: ScoreModule, window: Window | None, lattice: Lattice, count: int) -> None:
    loss = module.loss.terms(*_arguments(module, window, lattice, count)).losses.mean()
    torch.autograd.grad(loss, [x for x in module.parameters() if x.requires_grad], allow_unused=True)


def require_training_memory(settled: Settled[Train], module: ScoreModule) -> None:
    settings, halvings = settled.settings, module.model.method.halvings
    cases = [(settings.data.window, _window_of(settled)), *((x, None) for x in settings.data.lattices)]
    with _without_trace(module):
        for lattice, window in cases:
            theory, step = settled.theory.on(lattice), partial(_step, module, window)
            require_trial_memory(theory, settled.backend, "batch_size", settings.batch_size, step, halvings)


def rehearse_loss(settled: Settled[Train], module: ScoreModule) -> Mapping[str, Any]:
    """Returns the metrics of its validation."""
    method = module.model.method
    window = None if method.cuts_windows else _window_of(settled)  # a region takes long to block

    def attempt(lattice: Lattice) -> Mapping[str, Any]:
        arguments = _arguments(module, window, lattice, min(2, settled.settings.batch_size))
        module.loss.terms(*arguments)
        with torch.no_grad():
            return module.loss.validation(*arguments)

    with _without_trace(module):
        return rehearsed(attempt, module.model.theory.lattice, method.halvings)

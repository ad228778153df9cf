"""The end of a cascade's training: its sampler is tuned against the training data, and stored."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands.fitting import Stage
from gaugediff.experiment.commands.session import Session
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.config.schema import Train
from gaugediff.experiment.console import progress, say
from gaugediff.multiscale.sampler import CascadeSampler
from gaugediff.multiscale.tuning import FEWEST_SAMPLES, sampled_lattice, tuned_settings
from gaugediff.ranks import Ranks
from gaugediff.storage.atomic import write_text
from gaugediff.storage.checkpoint import LAST, read_content, save

_RECORD = "tuning.json"


def _samples(stages: Sequence[Stage], session: Session) -> int:
    """A share of the links that the training has seen, so that it is a share of its time too."""
    first, seen = stages[0].settled, 0
    for stage in stages:
        settings = stage.settled.settings
        each = stage.settled.theory.on(settings.data.window).lattice.links * settings.batch_size
        seen += each * stage.steps_done(session.directory) * session.processes
    return int(first.settings.tune * seen / sampled_lattice(stages[0].module.model).links)


def _changes(main: Stage, sampler: CascadeSampler, samples: int) -> dict[str, Any]:
    settings, ranks = main.settled.settings, Ranks.of_group()
    source, count = main.data.training_rows()
    if source.log_weights is not None:
        say("the sampler is not tuned, since the training data have weights")
        return {}
    rows = np.unique(np.linspace(0, count - 1, 4 * samples).astype(np.int64))
    pieces = np.array_split(rows, -(-len(rows) // settings.sample_batch))
    with progress("tuning the sampler", samples, " samples", disable=not ranks.is_first) as bar:
        data = map(source.read, pieces)
        changes = tuned_settings(main.module.model, sampler, data, samples, settings.seed, ranks, bar.update)
    if not changes:
        say("the sampler is not tuned, since that made the samples worse: train for longer")
    return changes


def tuned(stages: Sequence[Stage], session: Session, step: int) -> Settled[Train]:
    """The first stage's settings with the tuned sampler, which the run's checkpoint gets too."""
    main, path = stages[0], session.directory / _RECORD
    settled, settings = main.settled, main.settled.settings
    sampler = build_sampler(*parts.sampling_parts(settled))
    if type(sampler) is not CascadeSampler or not settings.tune or settings.betas:
        return settled
    known = json.loads(path.read_text()) if session.is_first and path.exists() else {}
    if (known := Ranks.of_group().from_first(known)).get("step") == step:
        changes = known["sampler"]
    elif (samples := _samples(stages, session)) >= FEWEST_SAMPLES:
        changes = _changes(main, sampler, samples)
    else:
        changes = {}
    chosen = settings.sampler | changes
    if session.is_first and changes:
        write_text(path, json.dumps({"step": step, "sampler": changes}, indent=1))
        content = read_content(last := session.directory / LAST)
        content["sampler"] = content["hyper_parameters"]["sampler"] = chosen
        save(content, last, overwrite=True)
        say("tuned: " + " ".join(f"sampler.{key}={x}" for key, x in changes.items() if key != "tuned_on"))
    return replace(settled, settings=replace(settings, sampler=chosen))

"""A cascade's model as the models of its stages, which ordinary losses and samplers can work with."""

from dataclasses import replace

import torch

from gaugediff.diffusion.forward import heat_walk
from gaugediff.diffusion.schedules import Schedule, Time, decay_rate
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Factor, Field
from gaugediff.multiscale.blocking import halved
from gaugediff.multiscale.network import Cascade
from gaugediff.multiscale.stages import FINAL, Piece, Span, Stage, time_of
from gaugediff.problems import InputError

_STEEPEST = 2.25


def cascade_of(model: Score, purpose: str = "this") -> Cascade:
    """Inside any wrappers. It must fit the model's lattice."""
    found = next((part for part in model.network.modules() if isinstance(part, Cascade)), None)
    if found is None:
        raise InputError(f"{purpose} needs the network cascade: say model=cascade")
    halved(model.theory.lattice, found.levels)
    return found


class _Amplified(Score):
    def __init__(self, model: Score, gain: float) -> None:
        super().__init__(model.network, model.schedule, model.theory, model.backend)
        self.training, self.conditions, self.method = model.training, model.conditions, model.method
        self.gain = gain

    def forward(self, t: Time, links: Field, factor: Factor = 1.0) -> Field:
        return super().forward(t, links, factor * self.gain)


def stage_model(
    model: Score,
    stage: Stage,
    coarse: Field | None = None,
    span: tuple[float, float] | None = None,
    gain: float = 1.0,
) -> Score:
    """Its times from 0 to 1 cover the stage, or only the decays of `span`."""
    (low, high), rate = span or (stage.low, stage.high), decay_rate(model.theory)
    schedule: Schedule = Span(replace(stage, low=low, high=high), rate)
    if stage == FINAL:  # so that `model.score` is right at small times
        schedule = Piece(model.schedule, *(time_of(model.schedule, decay / rate) for decay in (low, high)))
    number = cascade_of(model).stages.index(stage)
    staged = _Amplified(model.under(schedule).given(stage=number, coarse=coarse), gain)
    if stage.is_given:  # its noise bounds the score, however steep the action is
        staged.size = min(model.size, _STEEPEST * rate)
    return staged


def with_noise(model: Score, links: Field, decay: float, rng: torch.Generator) -> Field:
    variance = links.data.new_full((links.batch,), decay / decay_rate(model.theory), dtype=torch.float64)
    return heat_walk(links, variance, 4 if decay > 0.5 else 1, rng)[0]

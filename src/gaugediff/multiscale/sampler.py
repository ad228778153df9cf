"""From noise on the coarsest lattice to a sample, by an ordinary sampler for each stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch

from gaugediff.diffusion.kinetic import Kinetic
from gaugediff.diffusion.ode import ODE
from gaugediff.diffusion.sampler import Observer, Sampler, Samples
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.multiscale.blocking import block, halved, interpolate
from gaugediff.multiscale.models import cascade_of, stage_model, with_noise
from gaugediff.multiscale.stages import BLUR, FINAL, SPREAD, refining, rough, smooth, time_of
from gaugediff.problems import InputError, require_count, require_positive
from gaugediff.registry import register

_HAAR, _ROUGH = 6.0, 1.17  # decays at which the two stages of the coarsest lattice begin
RELAX_STEPS = 24
_GAINS = ("rough_gain", "smooth_gain", "gain", "final_gain", "relax_gain")


def _unobserved(t: float, links: Field) -> None:
    pass


def _in_whole_time(observe: Observer, model: Score, stage: Score, t: float, links: Field) -> None:
    observe(time_of(model.schedule, stage.schedule.variance(t).item()), links)


@register("sampler", "cascade")
@dataclass(frozen=True, kw_only=True)
class CascadeSampler(Sampler):
    """The kinetic sampler for the coarsest field and for each refinement, and the ODE for the final stage.

    A refinement starts from the interpolated field, noised to the decay `start`. Given the coarse field, the
    kinetic sampler forgets the error of that start within a few steps. `steps`, `stride`, `power`, `knots`
    and a corrector are for the finest refinement, which ends at the decay `handover`. The coarsest field
    takes `coarse_steps` and then `smooth_steps`, and any level in between `coarse_steps`.

    The conditional score leaves the grid of the blocks in the loops, and the ODE keeps it. The final score
    knows no blocks, so `relax_steps` kinetic steps with it remove it, from the decay `relax_start` to 0.
    By default they are 24. With an unknown action they need the tuning, and are 0 until that has run.

    Each stage's score is multiplied by its gain. The tuning sets those, and lists in `tuned_on` by what.
    """

    steps: int = 10
    stride: float = 0.7
    friction: float = 1.2
    lead: float = 0.1
    start: float = 1.6
    handover: float | None = None
    final_steps: int = 2
    relax_steps: int | None = None
    relax_start: float = 0.12
    relax_stride: float = 0.55
    relax_friction: float = 0.8
    relax_taper: float = 0.04
    coarse_steps: int = 24
    smooth_steps: int = 24
    coarse_stride: float = 0.5
    coarse_friction: float = 0.6
    coarse_lead: float = 0.25
    rough_gain: float = 1.0
    smooth_gain: float = 1.0
    gain: float = 1.0
    final_gain: float = 1.0
    relax_gain: float = 1.0
    tuned_on: Sequence[str] = ()

    tunable = (*_GAINS, "relax_taper")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("final_steps", "coarse_steps", "smooth_steps"):
            require_count(f"sampler.{name}", getattr(self, name))
        for name in _GAINS:
            require_positive(f"sampler.{name}", getattr(self, name))
        if isinstance(self.tuned_on, str) or not isinstance(self.tuned_on, Sequence):
            raise InputError(f"sampler.tuned_on is a list of observables, got {self.tuned_on!r}")
        require_count("sampler.relax_steps", self.relax_steps or 0, least=0)
        if require_positive("sampler.relax_start", self.relax_start) >= refining(0).low:
            raise InputError(f"sampler.relax_start must be below {refining(0).low}, got {self.relax_start}")
        self._fine()
        for prefix, make in (("coarse", self._coarse), ("relax", self._relaxing)):
            try:
                make(1)
            except InputError as error:
                raise InputError(str(error).replace("sampler.", f"sampler.{prefix}_")) from None
        if self.extrapolation:
            raise InputError("sampler.extrapolation is for model=deep")
        self._require_trained(self._handover(dimension=2))  # the latest default

    def _require_trained(self, handover: float) -> None:
        learned = refining(0)
        if not learned.low <= handover <= FINAL.high or not handover < self.start <= learned.high:
            raise InputError(
                f"sampler.handover must lie between {learned.low} and {FINAL.high}, and sampler.start "
                f"between it and {learned.high}, where the networks are trained"
            )

    def _handover(self, dimension: int) -> float:
        """In two dimensions, an early one leaves the plaquette over a sigma too low."""
        return self.handover if self.handover is not None else 0.6 if dimension == 2 else 1.05

    def _fine(self) -> Kinetic:
        shared = ("steps", "stride", "friction", "lead", "power", "knots", "corrector")
        return Kinetic(**{name: getattr(self, name) for name in shared})

    def _coarse(self, steps: int) -> Kinetic:
        stride, friction, lead = self.coarse_stride, self.coarse_friction, self.coarse_lead
        return Kinetic(steps=steps, power=1.0, stride=stride, friction=friction, lead=lead)

    def _relaxing(self, steps: int) -> Kinetic:
        stride, friction, taper = self.relax_stride, self.relax_friction, self.relax_taper
        return Kinetic(steps=steps, stride=stride, friction=friction, taper=taper, lead=0.25)

    def relaxations(self, model: Score) -> int:
        return RELAX_STEPS * model.theory.is_known if self.relax_steps is None else self.relax_steps

    def require_model(self, model: Score) -> None:
        cascade_of(model, "sampler=cascade")
        self._require_trained(self._handover(model.theory.lattice.dimension))

    def coarsest(self, model: Score, like: Field, rng: torch.Generator) -> Field:
        levels = cascade_of(model).levels
        lattice = halved(like.lattice, levels)
        links = model.backend.haar(like.group, lattice, like.batch, rng)
        for stage, span, steps, gain in (
            (rough(levels), (_ROUGH, _HAAR), self.coarse_steps, self.rough_gain),
            (smooth(levels), (BLUR, _ROUGH), self.smooth_steps, self.smooth_gain),
        ):
            staged = stage_model(model, stage, span=span, gain=gain)
            links = self._coarse(steps).run(staged, links, rng, _unobserved).links
        return links

    def refined(
        self,
        model: Score,
        coarse: Field,
        level: int,
        rng: torch.Generator,
        observe: Observer = _unobserved,
    ) -> Field:
        """The field of a level, from the blurred one of the next. Above level 0 it is blurred too."""
        given, handover = interpolate(coarse), self._handover(coarse.lattice.dimension)
        span, gain = ((BLUR, self.start), self.smooth_gain) if level else ((handover, self.start), self.gain)
        stage = stage_model(model, refining(level), given, span, gain)
        start = partial(with_noise, model, given, self.start + SPREAD, rng)
        if level:
            return self._coarse(self.coarse_steps).run(stage, start(), rng, _unobserved).links
        links = self._fine().run(stage, start(), rng, partial(_in_whole_time, observe, model, stage)).links
        del given, stage, start  # a field of a large lattice takes gigabytes
        relaxing = self.relaxations(model)
        span = self.relax_start if relaxing else 0.0, handover
        final = stage_model(model, FINAL, span=span, gain=self.final_gain)
        observed = partial(_in_whole_time, observe, model, final)
        links = ODE(steps=self.final_steps).run(final, links, rng, observed).links
        if relaxing:
            last = stage_model(model, FINAL, span=(0.0, self.relax_start), gain=self.relax_gain)
            observe(0.0, links := self._relaxing(relaxing).run(last, links, rng, _unobserved).links)
        return links

    def run(self, model: Score, links: Field, rng: torch.Generator, observe: Observer) -> Samples:
        links = self.coarsest(model, links, rng)
        for level in reversed(range(cascade_of(model).levels)):
            links = self.refined(model, links, level, rng, observe)
        return Samples(links)

    def checks(self, model: Score, data: Field, rng: torch.Generator) -> dict[str, tuple[Field, Field]]:
        levels, true = cascade_of(model).levels, [data]
        for _ in range(levels):
            true.append(block(true[-1]))
        true[1:] = [with_noise(model, field, BLUR, rng) for field in true[1:]]
        found = {f"{true[-1].lattice} from noise": (self.coarsest(model, data, rng), true[-1])}
        for level in reversed(range(levels)):
            label = f"{true[level].lattice} from true {true[level + 1].lattice}"
            found[label] = self.refined(model, true[level + 1], level, rng), true[level]
        return found

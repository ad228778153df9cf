"""Score matching for all stages at once, on pairs that are blocked from each batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.diffusion.forward import Inside
from gaugediff.diffusion.loss import ScoreMatching, Terms
from gaugediff.diffusion.score import Score
from gaugediff.fields.field import Field
from gaugediff.fields.windows import Region, Window
from gaugediff.multiscale.blocking import Blocked, interpolate, shifted
from gaugediff.multiscale.models import cascade_of, stage_model, with_noise
from gaugediff.multiscale.regions import Example, examples_in, region_for
from gaugediff.multiscale.stages import BLUR, FINAL, Stage, refining, rough, smooth
from gaugediff.problems import InputError, require_count, unknown
from gaugediff.registry import register


class _OneSign(ScoreMatching):
    """At much noise, the other sign of the noise cancels little, and doubles the cost."""

    def at(
        self, model: Score, t: Tensor, links: Field, rng: torch.Generator, inside: Inside = None
    ) -> tuple[Tensor, Tensor]:
        return self._once(model, t, links, rng, inside, 1)


@register("loss", "cascade")
@dataclass(frozen=True)
class CascadeLoss(ScoreMatching):
    """The sum of the stages' losses. Only the final stage has a force, so the others take the noise target.

    A coarse field is small and dear to make, so it is noised `repeats` times. With `only`, a list of names
    such as ["rough", "smooth"], the other stages keep their weights.
    """

    repeats: int = 4
    only: Sequence[str] = ()

    monitor = "val/own_loss"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("loss.repeats", self.repeats)
        if isinstance(self.only, str) or not isinstance(self.only, Sequence):
            raise InputError(f"loss.only must be a list such as [rough,smooth], got {self.only!r}")

    def require_model(self, model: Score) -> None:
        names = [stage.name for stage in cascade_of(model, "loss=cascade").stages]
        for name in self.only:
            if name not in names:
                raise unknown("stage in loss.only", name, names)
        self.require_theory(model.theory)

    def _trains(self, stage: Stage) -> bool:
        return not self.only or stage.name in self.only

    def left_out(self, model: Score) -> set[Tensor]:
        cascade = cascade_of(model)
        parts = zip(cascade.stages, cascade.parts, strict=True)
        return {weight for stage, part in parts if not self._trains(stage) for weight in part.parameters()}

    def region_for(self, model: Score, window: Window, count: int) -> Window:
        return region_for(window, count, cascade_of(model).levels)

    def _examples(self, model: Score, links: Field, rng: torch.Generator) -> Iterator[Example]:
        """From whole configurations."""
        yield Example(FINAL, links)
        for level in range(levels := cascade_of(model).levels):
            with torch.no_grad():
                pair = Blocked(shifted(links, rng))
                links = pair.coarse.with_matrices(pair.coarse.matrices().repeat(self.repeats, 1, 1, 1, 1))
            if self._trains(stage := refining(level)):
                given = interpolate(with_noise(model, pair.coarse, BLUR, rng))
                yield Example(stage, pair.aligned_with(given), given)
        yield from (Example(smooth(levels), links), Example(rough(levels), links))

    def _by_stage(
        self, model: Score, links: Field, rng: torch.Generator, inside: Inside | Region
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """The losses and the nats for each configuration."""
        final = ScoreMatching(self.noise_steps, self.weight, self.target, self.times)
        kind: type[ScoreMatching]
        if isinstance(inside, Region):
            examples, kind = examples_in(model, links, inside, rng), _OneSign
        elif inside is None:
            examples, kind = self._examples(model, links, rng), ScoreMatching
        else:
            raise InputError("a cascade cuts its own windows: give it an EnsembleDataModule with window=")
        others, found = kind(self.noise_steps, self.weight, "noise", self.times), {}
        for stage, data, given, counted in examples:
            if self._trains(stage):
                loss = final if stage == FINAL else others
                terms = loss.terms(stage_model(model, stage, given), data, rng, counted)
                assert terms.nats is not None
                losses, nats = (x.view(-1, links.batch).mean(0) for x in (terms.losses, terms.nats))
                found[stage.name] = losses, nats
        return found

    def terms(self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None) -> Terms:
        losses, nats = zip(*self._by_stage(model, links, rng, inside).values(), strict=True)
        return Terms(torch.stack(losses).sum(0), None, torch.stack(nats).sum(0))

    def validation(
        self, model: Score, links: Field, rng: torch.Generator, inside: Inside = None
    ) -> dict[str, Tensor]:
        """In nats, which compare cascades of the same levels, but not with the `val/loss` of other models."""
        stages = {name: nats for name, (_, nats) in self._by_stage(model, links, rng, inside).items()}
        total = torch.stack(list(stages.values())).sum(0)
        return {self.monitor: total} | {f"val/stages/{name}": nats for name, nats in stages.items()}

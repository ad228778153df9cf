"""A network and its schedule, which together give the score T_a d_a log rho_t."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from gaugediff.diffusion.schedules import Schedule, Time
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import charge, count_staples
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.randomness import chosen_seed
from gaugediff.networks.layers import FieldNetwork
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice, Part, as_part, build, canonical

if TYPE_CHECKING:
    from gaugediff.diffusion.drawing import SampleSet


@dataclass(frozen=True)
class Recipe:
    """The names and settings of a model's parts.

    A network that is not registered has a `_target_`, its class, which is a note and is never imported.
    """

    network: Part
    schedule: Part
    sampler: Part = field(default_factory=lambda: {"name": "kinetic"})
    corrector: Part = field(default_factory=lambda: {"name": "none"})


class ScoreModel(nn.Module):
    """A network with its theory, its noise schedule and its default sampler."""

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        theory: Theory,
        backend: Backend,
        recipe: Recipe | None = None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.theory, self.backend = network, schedule, theory, backend
        self.recipe = recipe or Recipe({"_target_": class_path(network)}, {"_target_": class_path(schedule)})
        # The steepness of the force, so that the network's output is of order one at any beta.
        self.size = theory.coupling * max(1, 2 * theory.lattice.dimension - 2)

    def __repr__(self) -> str:
        name, weights = self.recipe.network.get("name", type(self.network).__name__), self.parameters()
        size, sampler = sum(weight.numel() for weight in weights), self.recipe.sampler["name"]
        return f"<model of {self.theory}; network {name} with {size} weights; sampler {sampler}>"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The backend follows `.to(device)` and `.double()`."""
        probe = fn(torch.empty(0, dtype=self.backend.dtype.to_real(), device=self.backend.device))
        self.backend = replace(self.backend, device=probe.device, dtype=probe.dtype.to_complex())

        def convert(tensor: Tensor) -> Tensor:  # torch would drop the imaginary part, or leave the precision
            return tensor.to(probe.device, self.backend.dtype) if tensor.is_complex() else fn(tensor)

        return super()._apply(convert, recurse)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, and afterwards the mode that each module had."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            yield
        finally:
            for module, training in modes:
                module.training = training

    def forward(self, t: Time, links: Field, factor: Factor = 1.0) -> Field:
        """The score, times `factor` at no extra cost."""
        signal = self.schedule.signal(t)
        scale: Factor
        if isinstance(t, Tensor):
            noisiness, scale = (1 - signal).to(links.real_dtype), signal * (self.size * factor)
        else:  # plain numbers, because each small tensor operation costs as much as a pass over a field
            noisiness = torch.full(
                (links.batch,), 1 - signal.item(), dtype=links.real_dtype, device=links.device
            )
            scale = self.size * signal.item() * factor
        with count_staples() as cost:
            if isinstance(self.network, FieldNetwork):
                output = self.network(noisiness, links)
            else:
                output = self._on_tensors(noisiness, links)
        counted = isinstance(self.network, FieldNetwork) and cost.links
        if not counted and not self.theory.is_matrix_model:
            charge(math.nan)  # the network may have worked where nothing counts it
        return output * scale

    def _on_tensors(self, noisiness: Tensor, links: Field) -> Field:
        given = links.unpack()
        output = self.network(noisiness, given)
        if not isinstance(output, Tensor) or output.shape != given.shape or not output.is_complex():
            found = f"{output.dtype} {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
            raise InputError(
                f"the network must return complex {tuple(given.shape)} like its links, not {found}"
            )
        return links.pack(output.to(given.dtype)).algebra()

    def score(self, t: Tensor, links: Tensor) -> Tensor:
        """The algebra field at times t (B,), in the shape, precision and device of links (B, *L, D, N, N)."""
        self.theory.require_fit(links, any_extents=True)
        if not isinstance(t, Tensor) or t.shape != links.shape[:1]:
            raise InputError(f"t must be a tensor of shape ({len(links)},), one time for each configuration")
        if t.device.type == "cpu" and not ((t >= 0) & (t <= 1)).all():
            raise InputError("diffusion times must lie between 0 and 1")
        backend = replace(self.backend, device=links.device, dtype=links.dtype)
        pieces = backend.split(links)
        times = t.to(links.device).split(len(pieces[0]))
        scores = [self(time, backend.pack(piece)).unpack() for time, piece in zip(times, pieces, strict=True)]
        return scores[0] if len(scores) == 1 else torch.cat(scores)

    def sample(
        self,
        count: int,
        *,
        lattice: object = None,
        sampler: Choice | None = None,
        corrector: Choice | None = None,
        seed: int | None = None,
        batch_size: int = 64,
    ) -> "SampleSet":
        """Draw `count` configurations, on the model's lattice or another one.

        `sampler="exact"` or `{"name": "exact", "steps": 200}` replaces the model's sampler, and
        `{"steps": 4}` adjusts it; `corrector` likewise. With a seed and `batch_size`, the samples are those
        of `gaugediff sample` with that seed and `sample_batch`.
        """
        from gaugediff.diffusion.drawing import build_sampler, chosen_parts, draw  # samplers import models

        count, batch_size = require_count("count", count), require_count("batch_size", batch_size)
        own = self.recipe
        parts = chosen_parts(as_part(sampler or {}), as_part(corrector or {}), own.sampler, own.corrector)
        model = ScoreModel(self.network, self.schedule, self.theory.on(lattice), self.backend, own)
        samples = draw(model, build_sampler(*parts), count, chosen_seed(seed), batch_size)
        samples.require_finite()
        return samples


def class_path(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def build_model(
    theory: Theory, network: Mapping[str, Any] | nn.Module, schedule: Mapping[str, Any], backend: Backend
) -> ScoreModel:
    """A model from the settings of a registered network, or around a given one."""
    backend.resolve(theory.group)
    if isinstance(network, nn.Module):
        module, described = network, {"_target_": class_path(network)}
    else:
        described = canonical("network", network)
        module = build("network", described, group=theory.group, lattice=theory.lattice)
    recipe = Recipe(described, canonical("schedule", schedule))
    model = ScoreModel(module, build("schedule", schedule, theory=theory), theory, backend, recipe)
    return model.to(backend.device, backend.dtype.to_real())
